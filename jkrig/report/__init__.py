"""A report is one HTML file with a study's answer and the evidence for it."""

import os

from jkrig.running.record import Record
from jkrig.running.results import Reported, write_report


@write_report.register
def _(result: Reported, path: str | os.PathLike, title: str | None, templates: bool) -> None:
    from jkrig.report.page import write_page  # It is imported late, as matplotlib is slow.

    write_page(Record.of_result(result), path, title, templates)
