"""This module shows one line of progress, on a terminal or in a notebook."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

Show = Callable[[int, str], None]  # It takes the count of finished calls and the answer so far.
_PATIENCE = 3.0  # Seconds


@contextmanager
def progress_line(wanted: bool | None, budget: float, unit: str = "calls") -> Iterator[Show]:
    """Yield a function that updates a line of progress.

    With `wanted=None` the line shows only where a person is watching; True also writes it to a log.
    """
    total = budget if budget < float("inf") else None

    def text(calls: int, answer: str) -> str:
        return f"{calls}{f'/{total:g}' if total else ''} {unit}  {answer}"

    if wanted is not False and _in_notebook():
        from IPython.display import Pretty, display

        handle = display(Pretty(""), display_id=True)
        yield _throttled(lambda *state: handle.update(Pretty(text(*state))), seconds=0.2)
    elif wanted is not False and sys.stderr is not None and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        columns = BarColumn(16), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        with Progress(*columns, console=Console(stderr=True)) as bar:
            line = bar.add_task("starting", total=total)
            yield lambda calls, answer: bar.update(
                line, completed=calls, description=text(calls, answer)
            )
    elif wanted:
        yield _throttled(
            lambda *state: print(text(*state), file=sys.stderr, flush=True), seconds=60
        )
    else:
        yield lambda calls, answer: None


@contextmanager
def late_progress(wanted: bool | None) -> Iterator[Callable[[str], None]]:
    """Yield a function that takes the current stage, and shows it with the seconds elapsed.

    Unless `wanted` is True, nothing shows during the first few seconds.
    """
    began = time.monotonic()
    shows: list[Show] = []
    with ExitStack() as stack:

        def tell(stage: str) -> None:
            seconds = time.monotonic() - began
            if not shows and (wanted or seconds >= _PATIENCE):
                shows.append(stack.enter_context(progress_line(wanted, float("inf"), "s")))
            for show in shows:
                show(int(seconds), stage)

        yield tell
        if shows:
            tell("done")


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _throttled(show: Show, seconds: float) -> Show:
    """Show each new answer at once, but a new count alone only every few `seconds`."""
    last_time = time.monotonic()
    last_answer = ""

    def update(calls: int, answer: str) -> None:
        nonlocal last_time, last_answer
        if answer != last_answer or time.monotonic() - last_time > seconds:
            show(calls, answer)
            last_time = time.monotonic()
            last_answer = answer

    return update
