"""This module writes the report. Jinja escapes all text; the page loads and runs only its own."""

import base64
import hashlib
import os
from importlib.resources import files

from jinja2 import DictLoader, Environment, StrictUndefined
from markupsafe import Markup

from jkrig.report import charts, tables
from jkrig.running import verdict
from jkrig.running.record import Record
from jkrig.storage.export import write_atomically


def _asset(name: str) -> str:
    return files("jkrig.report").joinpath(name).read_text(encoding="utf-8")


def write_page(record: Record, path: str | os.PathLike, title: str | None, templates: bool) -> None:
    environment = Environment(
        loader=DictLoader({"section": record.question.section}),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    script = _asset("page.js")
    page = environment.from_string(_asset("page.html")).render(
        title=title or record.question.title,
        record=record,
        shows_templates=templates,
        answered=bool(record.history and record.statement and record.assessment),
        charts=charts,
        tables=tables,
        verdict=verdict,
        style=Markup(_asset("page.css")),
        script=Markup(script),
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    write_atomically(path, page.encode(errors="replace"))
