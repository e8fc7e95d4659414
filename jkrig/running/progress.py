"""One line of progress, on a terminal or in a notebook."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Show = Callable[[int, str], None]  # Finished calls, and the answer so far


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@contextmanager
def progress_line(wanted: bool | None, budget: float) -> Iterator[Show]:
    """None shows progress only where a person is watching; True also writes it to a log."""
    limit = f"/{budget:g}" if budget < float("inf") else ""
    if wanted is not False and _in_notebook():
        from IPython.display import Pretty, display

        handle, last = display(Pretty(""), display_id=True), [0.0, ""]

        def update(calls: int, answer: str) -> None:
            if time.monotonic() - last[0] > 0.2 or answer != last[1]:  # type: ignore[operator]
                handle.update(Pretty(f"{calls}{limit} calls  {answer}"))
                last[:] = time.monotonic(), answer

        yield update
    elif wanted is not False and sys.stderr is not None and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        text = TextColumn("{task.description}", markup=False)
        with Progress(
            BarColumn(16), TimeElapsedColumn(), text, console=Console(stderr=True)
        ) as bar:
            line = bar.add_task("starting", total=budget if limit else None)
            yield lambda n, answer: bar.update(
                line, completed=n, description=f"{n}{limit} calls  {answer}"
            )
    else:
        shown = {""}

        def log(calls: int, answer: str) -> None:
            if wanted and answer not in shown:
                shown.add(answer)
                print(f"{calls}{limit} calls  {answer}", file=sys.stderr, flush=True)

        yield log
