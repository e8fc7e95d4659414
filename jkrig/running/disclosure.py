"""This module says what a report tells of a `Command`: enough to run it again, but no secrets."""

import hashlib
import re
import shlex
from functools import lru_cache
from pathlib import Path

from jkrig.numerics.types import Json
from jkrig.running.command import Program
from jkrig.storage.privacy import redacted, without_arguments
from jkrig.storage.text import decode

_HIDDEN = "<argument>"
# A deck with its mesh may have millions of lines, and the statement is stored at every step.
_MOST_LINES, _LONGEST_LINE = 300, 500
_OPTION = r"-[A-Za-z]|--[A-Za-z][A-Za-z-]*"
_PLACEHOLDER = r"\{\{[^{}]*\}\}"
_SECRET = re.compile(
    r"((?:token|passw(?:or)?d|passphrase|pwd|secret|credential|licen[cs]e|authorization"
    r"|(?:api|(?<![a-z]))key(?![a-z]))\w*).+",
    re.IGNORECASE,
)


def disclosed(program: Program) -> Json:
    """Give a program's command, how its responses are read, and its templates, in plain types."""
    arguments = [_argument(program, place) for place in range(1, len(program.given))]
    pairs = zip(program.given[1:], arguments, strict=True)
    hidden = tuple(given for given, shown in pairs if _HIDDEN in shown)
    return {
        "command": " ".join([shlex.quote(Path(program.given[0]).name), *arguments]),
        "output": Path(program.output).name if Path(program.output).anchor else program.output,
        "patterns": {name: own.pattern for name, own in program.patterns.items()},
        "arrays": {name: own.pattern for name, own in program.arrays.items()},
        "parser": program.description()["parser"],
        "timeout": program.timeout,
        "templates": [_template(name, text, hidden) for name, text in program.templates.items()],
    }


def _argument(program: Program, place: int) -> str:
    """Show an argument only if it is an option's name, an input or a file's name.

    Any other could be a password, and nothing in its text tells whether it is.
    """
    given, files = program.given[place], (*program.templates, program.output, "inputs.json")
    names = {*files, *(Path(name).stem for name in files)}
    named = re.fullmatch(rf"((?:{_OPTION})=)?(.*)", given, re.DOTALL)
    option, value = named.groups("") if named else ("", given)
    if given in program.files:
        return option + shlex.quote(Path(program.files[given]).name)
    if re.fullmatch(f"{_OPTION}|{_PLACEHOLDER}", value):
        return given
    return option + (shlex.quote(value) if value in names and not Path(value).anchor else _HIDDEN)


@lru_cache(16)
def _template(name: str, text: str, hidden: tuple[str, ...]) -> Json:
    content = text.encode("latin-1")
    lines = decode(content).splitlines()
    shown = lines
    if len(lines) > _MOST_LINES:
        filled = (f"{number}: {line}" for number, line in enumerate(lines, 1) if "{{" in line)
        shown = list(filled)[:_MOST_LINES]
    cut = (line[:_LONGEST_LINE] + "…" * (len(line) > _LONGEST_LINE) for line in shown)
    safe = (_SECRET.sub(r"\1 <hidden>", redacted(line)) for line in cut)
    return {
        "name": name,
        "digest": hashlib.sha256(content).hexdigest()[:12],
        "lines": len(lines),
        "is_whole": shown is lines,
        "text": without_arguments("\n".join(safe), hidden),
    }
