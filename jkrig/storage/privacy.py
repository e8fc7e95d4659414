"""This module keeps a command's arguments, credentials and home folders out of reports."""

import re
from collections.abc import Iterable
from pathlib import Path

from jkrig.numerics.types import Json

_HOMES = re.compile(
    r"(?<![\w.~])((/[\w.-]+)*/(homes?\d*|[Uu]sers)|[A-Za-z]:\\+Users)[/\\]+[^/\\\s'\"]+"
)
# Each has one group, which is the text before the secret.
_CREDENTIALS = (
    r"((?:token|passw(?:or)?d|secret|api[-_]?key)(?:=|'?, '|['\"]?: ?['\"]?| (?=\S*\d)))[^\s'\"]+",
    r"(Bearer |Authorization: Basic )[^\s'\"]+",
    r"(://[^/\s:@]+:)[^\s@]+(?=@)",
)
_SHORTEST = 4  # Arguments of fewer characters are no secrets, and would match all over a text.


def without_arguments(text: str, arguments: Iterable[str]) -> str:
    """Hide the arguments, and the values of options, that a program's output may repeat."""
    words = {word for own in arguments for word in (own, re.sub(r"^([^=]*=|-\w)", "", own))}
    words -= {word for word in words if len(word) < _SHORTEST or re.fullmatch(r"--[\w-]+", word)}
    for word in sorted(words, key=len, reverse=True):
        text = re.sub(rf"(?<!\w){re.escape(word)}(?!\w)", "<argument>", text)
    return text


def redacted(text: str) -> str:
    """Remove home folders, and what looks like a credential, from an error's text."""
    if (home := Path.home()) != home.parent:
        text = re.sub(rf"(?<![\w.]){re.escape(str(home))}(?![\w.-])", "~", text)
    for pattern in _CREDENTIALS:
        text = re.sub(pattern, r"\1<hidden>", text, flags=re.IGNORECASE)
    return _HOMES.sub("~", text)


def with_programs_only(statement: Json) -> Json:
    """Remove the commands' arguments from a study's statement, which held them up to format 4."""

    def short(simulator: str) -> str:
        return re.sub(r"^(the program (?:'[^']*'|\S+)).*", r"\1", simulator, flags=re.DOTALL)

    cheaper = [[short(simulator), cost] for simulator, cost in statement["cheaper"]]
    return statement | {"simulator": short(statement["simulator"]), "cheaper": cheaper}
