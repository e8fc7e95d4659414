"""A `Command` makes an external program a simulator."""

import hashlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jkrig.common.entries import by_entry, grouped
from jkrig.common.facade import Facade
from jkrig.common.names import unknown
from jkrig.numerics.types import Json
from jkrig.problem.variables import Value
from jkrig.running.templates import as_written, filled
from jkrig.storage.fingerprints import Fingerprints, digest, of_file, of_function
from jkrig.storage.privacy import without_arguments
from jkrig.storage.text import decode, parse_number

_TAIL = 400  # A failed run's cause quotes this many characters of its log.
_SUPERVISOR = Path(__file__).with_name("supervisor.py")
_MARKER = ".jkrig-finished.json"


class NotFinished(Exception):
    """`NotFinished` says that there is no run to collect."""


@dataclass(frozen=True)
class Program:
    """A `Program` is a `Command` whose arguments have been checked."""

    given: list[str]
    argv: list[str]  # These are the given arguments, with full paths for files.
    templates: dict[str, str]
    output: str
    patterns: dict[str, re.Pattern]
    arrays: dict[str, re.Pattern]
    parser: Callable[[Path], Mapping[str, ArrayLike]] | None
    timeout: float | None

    @property
    def texts(self) -> list[str]:
        return [*self.templates.values(), *self.argv]

    def check(self, low: Mapping[str, Value], high: Mapping[str, Value]) -> None:
        """Raise if the templates and arguments cannot write inputs between `low` and `high`."""
        for source, text in (*self.templates.items(), *(("the command", a) for a in self.argv)):
            try:
                filled(text, low)
            except ValueError as error:
                raise ValueError(f"{source}: {error}") from None
        least, most = as_written(self.texts, low), as_written(self.texts, high)
        for name in (name for name in low if least[name] == most[name] and low[name] != high[name]):
            raise ValueError(
                f"the format of {name!r} writes both {low[name]:.4g} and {high[name]:.4g} as "
                f"{least[name]:g}; give it more digits, as in {{{{{name}:.6e}}}}"
            )

    def require(self, responses: Sequence[str]) -> None:
        """Raise if its patterns show that it cannot give one of the `responses`."""
        known = [*self.patterns, *self.arrays]
        for name in (name for name in responses if known and not self.parser and name not in known):
            raise ValueError(f"the measures name an {unknown('response', name, known)}")

    @property
    def files(self) -> dict[str, str]:
        """Give the path of each argument that names a file, keyed by the argument as given."""
        paths = {
            given: own.rpartition("=")[2] for given, own in zip(self.given, self.argv, strict=True)
        }
        return {
            given: own for given, own in paths.items() if os.path.isabs(own) and os.path.isfile(own)
        }

    def fingerprints(self) -> Fingerprints:
        """Give digests of the program, the files that its arguments name, and its parser."""
        program, *_ = self.given
        paths = self.files | {program: shutil.which(self.argv[0]) or ""}
        found = {
            f"the file {Path(own).name}": of_file(Path(own))
            for own in paths.values()
            if os.access(own, os.R_OK)
        }
        found["the program's path"] = digest(program)
        return found | (of_function(self.parser, "the parser") if self.parser else {})

    def description(self) -> Json:
        """Describe what decides the results. Line ends and folders are left out, as they vary."""
        texts = (self.templates[name].replace("\r\n", "\n") for name in sorted(self.templates))
        return {
            "command": _digest(texts),
            "program": Path(self.given[0]).name,
            "arguments": digest(self.given[1:]),  # They may hold a password.
            "output": self.output,
            "patterns": sorted([name, own.pattern] for name, own in self.patterns.items()),
            "arrays": sorted([name, own.pattern] for name, own in self.arrays.items()) or None,
            "parser": self.parser and getattr(self.parser, "__name__", type(self.parser).__name__),
        }

    def run(
        self, inputs: Mapping[str, Value], folder: Path, timeout: float | None, start: bool = True
    ) -> Mapping[str, ArrayLike]:
        """Run the program. Without `start`, only collect what an earlier process has started."""
        if not (start or folder.exists()):
            raise NotFinished
        inputs, timeout = by_entry(inputs), self.timeout or timeout
        written = as_written(self.texts, inputs)
        files = {
            name: filled(text, written, as_bytes=True) for name, text in self.templates.items()
        }
        files = {
            "inputs.json": json.dumps(grouped(written), indent=1, default=np.ndarray.tolist)
        } | files
        argv = [filled(argument, written) for argument in self.argv]
        key = _digest([*argv, *files.values()])
        job: Json = {"argv": argv, "files": files, "timeout": timeout, "key": key}
        job |= {"inputs": inputs, "start": start}
        folder.parent.mkdir(parents=True, exist_ok=True)
        _supervise(folder, job)
        if not start and not (folder / _MARKER).exists():
            raise NotFinished
        code = json.loads((folder / _MARKER).read_text())["code"]
        if code is None:
            raise TimeoutError(f"no result within {timeout:g} s; see {folder}")
        if code:
            paths = folder / "stderr.log", folder / "stdout.log"
            log = next(filter(None, (path.read_bytes().strip() for path in paths)), b"no output")
            options = set(self.given[1:]) - {*self.templates, *self.files}
            tail = without_arguments(log[-20 * _TAIL :].decode(errors="replace"), options)[-_TAIL:]
            raise RuntimeError(f"{self.given[0]} ended with code {code} in {folder}: {tail}")
        return self.parser(folder) if self.parser else self._read(folder / self.output)

    def _read(self, path: Path) -> Mapping[str, ArrayLike]:
        if not path.is_file():
            raise FileNotFoundError(
                f"{self.given[0]} did not write {path}. `output` names the file to read, and is "
                "'stdout.log' for what the program prints"
            )
        text = decode(path.read_bytes())
        if not self.patterns and not self.arrays:
            try:
                return json.loads(text)
            except json.JSONDecodeError as error:
                raise ValueError(f"{path} is not JSON: {error}") from None
        responses: dict[str, ArrayLike] = {}
        for name, pattern in self.patterns.items():
            matches = pattern.findall(text)
            if not matches or (value := parse_number(matches[-1])) is None:
                raise ValueError(f"the pattern for {name!r} finds no number in {path}")
            responses[name] = value
        for name, pattern in self.arrays.items():
            values = list(map(parse_number, matches := pattern.findall(text)))
            if not values or None in values:
                found = f"{matches[values.index(None)]!r:.40}, which is " if values else ""
                raise ValueError(f"the pattern for {name!r} finds {found}no number in {path}")
            responses[name] = np.array(values)
        return responses


class Command(Facade[Program]):
    """A program that runs, without a shell, in a fresh folder for each simulation. POSIX only.

    `{{name}}` or `{{name:.6e}}` in a template or an argument becomes that input's value, in at
    most 20 characters unless its format says otherwise. A study records the value as it was
    written. The folder also gets `inputs.json`, and keeps `stdout.log` and `stderr.log`.

    For `Problem(gradients=True)`, the JSON holds `"derivatives": {response: {input: value}}`,
    or a pattern has a name such as `"d(stress)/d(width)"`.

    Args:
        argv: The program and its arguments. Those that name a file in `base` get its full path.
        template: An input file to fill in, or several.
        output: The file that holds the responses: a JSON object, unless there are `patterns`.
        patterns: For each response, a regular expression whose group is its number. The last
            match in `output` counts.
        arrays: The same for arrays, where each match is an entry. In JSON an array is a list.
        parser: Or a function from the run's folder to the responses.
        timeout: Seconds after which the program and all its children are ended.
        base: The folder that relative paths start from.

    Example:
        >>> argv = ["echo", "y = {{a}}"]
        >>> echo = jkrig.Command(argv, output="stdout.log", patterns={"y": "= (.+)"})
        >>> echo({"a": 1.5})
        {'y': 1.5}
    """

    def __init__(
        self,
        argv: Sequence[str | os.PathLike],
        *,
        template: str | os.PathLike | Sequence[str | os.PathLike] = (),
        output: str = "responses.json",
        patterns: Mapping[str, str] | None = None,
        parser: Callable[[Path], Mapping[str, ArrayLike]] | None = None,
        timeout: float | None = None,
        base: str | os.PathLike = ".",
        arrays: Mapping[str, str] | None = None,
    ) -> None:
        if isinstance(argv, str) or not argv:
            raise ValueError(
                "the command must be a list, such as ['ccx', 'beam']; no shell runs it"
            )
        if timeout is not None and not timeout > 0:
            raise ValueError(f"timeout must be a positive number of seconds, not {timeout}")
        root = Path(base).absolute()
        names = [template] if isinstance(template, str | os.PathLike) else template
        paths = [root / name for name in names]
        templates = {path.name: _read_template(path) for path in paths}
        if len(templates) < len(paths):
            raise ValueError("two templates have the same file name")
        given = [os.fspath(argument) for argument in argv]
        own = {*templates, output, "inputs.json"}
        full = [str(root / a) if a not in own and os.path.isfile(root / a) else a for a in given]
        if not shutil.which(full[0]):
            raise FileNotFoundError(f"the program {given[0]!r} is missing or not executable")
        numbers, lists = (
            {n: _pattern(n, text) for n, text in (own or {}).items()} for own in (patterns, arrays)
        )
        self._inner = Program(given, full, templates, output, numbers, lists, parser, timeout)

    def __call__(self, inputs: Mapping[str, Value]) -> Mapping[str, ArrayLike]:
        """Run once, in a temporary folder that is kept only if the run fails.

        Args:
            inputs: Values by name.

        Returns:
            The responses by name.
        """
        scratch = Path(tempfile.mkdtemp(prefix="jkrig-"))
        responses = self._inner.run(inputs, scratch / "run", None)
        shutil.rmtree(scratch)
        return responses

    def __repr__(self) -> str:
        return f"Command({self._inner.given})"


def _supervise(folder: Path, job: Json) -> None:
    argv = [sys.executable, "-I", "-S", str(_SUPERVISOR), str(folder)]
    with subprocess.Popen(
        argv, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            _, complaint = process.communicate(json.dumps(job))
        except BaseException:
            while process.poll() is None:
                # A worker gets a second interrupt from the study.
                with suppress(KeyboardInterrupt):
                    process.terminate()
                    process.wait()
            raise
    # The interrupt reached the supervisor first.
    if process.returncode in (130, -signal.SIGINT, -signal.SIGTERM):
        raise KeyboardInterrupt
    if process.returncode:
        raise OSError(f"cannot run in {folder}: {complaint.strip().splitlines()[-1:]}")


def _read_template(path: Path) -> str:
    try:
        # Latin-1 keeps every byte as it is, whatever the file's encoding.
        return path.read_bytes().decode("latin-1")
    except OSError as error:
        raise FileNotFoundError(f"cannot read the template {path}: {error.strerror}") from None


def _pattern(name: str, text: str) -> re.Pattern:
    try:
        pattern = re.compile(text, re.MULTILINE)
    except re.error as error:
        raise ValueError(f"the pattern for {name!r} is not a regular expression: {error}") from None
    if pattern.groups != 1:
        raise ValueError(f"the pattern for {name!r} needs exactly one (group) around the number")
    return pattern


def _digest(texts: Iterable[str]) -> str:
    return hashlib.sha256(json.dumps(list(texts)).encode()).hexdigest()
