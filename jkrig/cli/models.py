"""These commands work on tables: fit, predict and design."""

import re
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import cast

import numpy as np

import jkrig
from jkrig.cli.output import Printout, as_table, require_writable
from jkrig.common.display import as_lines
from jkrig.common.facade import inner
from jkrig.common.limits import TABLE_COLUMNS, require_within
from jkrig.kriging.categories import Declared, encoded
from jkrig.kriging.model import judged
from jkrig.kriging.posterior import Posterior
from jkrig.kriging.predictor import table_in
from jkrig.numerics.pytree import with_fields
from jkrig.storage.ledger import OK
from jkrig.storage.tables import Column, Table, fidelities_of, read_tables, simulations_of
from jkrig.storage.text import parse_number

_APPROXIMATIONS = {
    "vecchia": "vecchia, an approximation for many rows",
    "subset": "subset, an exact model of some of the rows",
}
_COUNTER = re.compile(r"(?i)(run|case|trial|sample|eval)?[ _]?(id|index|number|no|nr|#)?\.?")


def _table(paths: list[Path], arguments: Namespace) -> Table:
    return read_tables(
        paths, encoding=arguments.encoding, decimal=arguments.decimal, sheet=arguments.sheet
    )


def _levels(arguments: Namespace) -> list[Table]:
    """Give a table of the successful runs for each fidelity. A study's export may hold several."""
    paths = [arguments.data, *([path] for path in arguments.cheaper)]
    first, *others = (_table(own, arguments) for own in paths)
    return [
        *(simulations_of(first, OK.__eq__, level) for level in fidelities_of(first)),
        *(simulations_of(own, OK.__eq__) for own in others),
    ]


def _counts_rows(column: Column) -> bool:
    """Tell whether a column only numbers the runs, which would explain any output as a drift."""
    cells = column.cells
    numbered = all(map(str.isdigit, cells)) and len(set(cells)) == len(cells)
    return numbered and bool(_COUNTER.fullmatch(column.name))


def _columns(table: Table, arguments: Namespace) -> tuple[list[str], list[str]]:
    def spelt(names: list[str]) -> list[str]:
        return [table.names[table.index(name)] for name in names]

    later = [column.name for column in table.columns if column.path != arguments.data[0]]
    outputs = spelt(arguments.outputs or later or table.names[-1:])
    unused = outputs + later + [own.name for own in table.columns[:1] if _counts_rows(own)]
    inputs = spelt(arguments.inputs or [name for name in table.names if name not in unused])
    if not inputs or len({*inputs, *outputs}) < len(inputs) + len(outputs):
        raise ValueError(
            f"inputs {inputs} and outputs {outputs} must be different columns, one of each at least"
        )
    return inputs, outputs


def _read(table: Table, names: Sequence[str], labelled: Sequence[str]) -> dict[str, np.ndarray]:
    numeric = [name for name in names if name not in labelled]
    columns = dict(zip(numeric, table.numbers(numeric).T, strict=True))
    return {name: table.texts(name) if name in labelled else columns[name] for name in names}


def _outputs(table: Table, names: list[str]) -> np.ndarray:
    """Give the outputs. A cell may be empty if its row and its column hold others."""
    y = table.numbers(names, gaps=names)
    is_gap = np.isnan(y)
    is_fault = np.isinf(y) | is_gap.all(axis=0) | is_gap.all(axis=1, keepdims=True)
    for row, column in np.argwhere(is_fault)[:1].tolist():
        cell = table.columns[table.index(names[column])].take([row])
        list(cell.numbers(".", gaps=False))  # It raises the error that names the cell.
    return y


def _quality(model: "jkrig.Model") -> Iterator[dict[str, float]]:
    for column, mean, variance in zip(*(part.T for part in judged(model)), strict=True):
        squares = ((column - mean) ** 2)[is_known := ~np.isnan(mean)]
        yield {
            "loo_rmse": np.sqrt(np.mean(squares)),
            "loo_r2": 1 - np.mean(squares) / (column[is_known].var() or np.nan),
            "coverage_95": np.mean(squares <= 1.96**2 * variance[is_known]),
        }


def fit(arguments: Namespace) -> Printout:
    """Fit a kriging model to a table, and report its leave-one-out error."""
    require_writable(arguments.output, *arguments.data, *arguments.cheaper)
    table, *coarse = _levels(arguments)
    inputs, outputs = _columns(table, arguments)
    noise = arguments.noise
    if noise not in ("auto", "estimate") and (noise := parse_number(noise)) is None:
        raise ValueError(f"--noise takes 'auto', 'estimate' or a variance, not {arguments.noise!r}")
    declared = [table.names[table.index(name)] for name in arguments.categories]
    labelled = [name for name in inputs if name in declared or table.is_text(name)]
    try:
        columns = _read(table, inputs, labelled)
    except ValueError as error:
        mixed = (name for name in inputs if not table.is_numeric(table.index(name)))
        hints = (
            f"; if it holds labels, give --categories {n}" for n in mixed if repr(n) in str(error)
        )
        raise ValueError(f"{error}{next(hints, '')}") from None
    X = {name: Declared(columns[name]) if name in labelled else columns[name] for name in inputs}
    y = _outputs(table, outputs)
    cheaper = [(_read(own, inputs, labelled), own.numbers(outputs)) for own in coarse]
    try:
        with warnings.catch_warnings(record=True) as caught:
            options = {"kernel": arguments.kernel, "trend": arguments.trend, "seed": arguments.seed}
            options["logs"] = False if arguments.no_logs else None
            model = jkrig.fit(
                X, y, noise=noise, method=arguments.method, cheaper=cheaper, **options
            )
    except (ValueError, MemoryError) as error:
        if not (rows := re.match(r"rows (\d+) and (\d+)", str(error))):
            raise ValueError(_in_table_terms(str(error), table, outputs)) from None
        first, second = (table.lines[int(row)] for row in rows.groups())
        raise ValueError(
            f"{table.source}: lines {first} and {second} have the same inputs but different "
            "outputs; leave out --noise, or remove one"
        ) from None
    for warning in caught:
        warnings.warn(_in_table_terms(str(warning.message), table, outputs), stacklevel=1)
    labels = inner(model).labels._replace(outputs=tuple(outputs))
    model = type(model)(with_fields(inner(model), labels=labels), table_in(model))
    if arguments.output:
        jkrig.save(model, arguments.output)
    quality = dict(zip(outputs, _quality(model), strict=True))
    lines = {"points": len(model.X), "inputs": ", ".join(inputs)}
    lines |= {"method": _APPROXIMATIONS[model.method]} if model.method != "exact" else {}
    logs = [str(name) for names in model.logs.values() for name in names]
    lines |= {"modelled by logarithms": ", ".join(logs)} if logs else {}
    lines |= {} if model.basis is None else {"components": len(model.basis)}
    lines |= {f"labels of {name}": ", ".join(own) for name, own in model.categories.items()}
    lines |= {
        f"output {name}": f"leave-one-out RMSE {q['loo_rmse']:.4g}, R2 {q['loo_r2']:.4f}; "
        f"95 % intervals hold {100 * q['coverage_95']:.0f} % of the points"
        + f"; noise deviation {np.sqrt(noise):.3g}"
        * bool(noise)
        for (name, q), noise in zip(quality.items(), np.ravel(model.noise), strict=True)
    }
    saved = str(arguments.output) if arguments.output else None
    record = {"points": len(model.X), "inputs": inputs, "outputs": quality, "model": saved}
    record |= {"categories": model.categories} if model.categories else {}
    record |= {"method": model.method} if model.method != "exact" else {}
    return record, as_lines(lines | {"model": saved or "not saved; give -o FILE"})


def _in_table_terms(message: str, table: Table, outputs: Sequence[str]) -> str:
    """Reword a message of `fit` with the file's names and the command's options."""
    message = message.replace(" of X has", f" of {table.source} has")
    message = message.replace("; leave it out.", "; leave it out with --inputs.")
    message = message.replace("use method='vecchia'", "use --method vecchia")
    return re.sub(r"output (\d+)", lambda place: repr(outputs[int(place[1])]), message)


def _warn_if_far(X: np.ndarray, known: np.ndarray, names: Sequence[str], labelled: list) -> None:
    low, high = known.min(axis=0), known.max(axis=0)
    far = (np.maximum(low - X, X - high) > high - low).any(axis=0)
    for column in (c for c in np.flatnonzero(far).tolist() if names[c] not in labelled):
        warnings.warn(
            f"column {names[column]!r} goes far beyond the model's data, {low[column]:.4g} to "
            f"{high[column]:.4g}; are the units the same?",
            stacklevel=1,
        )


def predict(arguments: Namespace) -> Printout:
    """Write the mean and standard deviation of each output at a table's points, as CSV."""
    require_writable(arguments.output, arguments.model, arguments.points)
    model = jkrig.load(arguments.model)
    table = _table([arguments.points], arguments)
    count = model.X.shape[1]
    labels = cast(Posterior, inner(model)).labels
    unnamed = not labels.inputs or all(re.fullmatch(r"column\d+", name) for name in labels.inputs)
    by_name = labels.inputs and (
        set(labels.inputs) <= set(table.names) or (table.has_header and not unnamed)
    )
    if not by_name and len(table.names) != count:
        raise ValueError(
            f"{table.source} has {len(table.names)} columns and no names to match; the model needs "
            f"{count}, in the order {list(labels.inputs or range(count))}"
        )
    names = labels.inputs if by_name and labels.inputs else table.names
    labelled = [name for name, own in zip(names, labels.categories or (), strict=False) if own]
    given = _read(table, names, labelled).values()
    columns = dict(zip(labels.inputs or table.names, given, strict=True))
    X = np.array(encoded(table.source, np.array(list(given), object).T, labels), float)
    _warn_if_far(X, model.X, list(columns), list(model.categories))
    mean, variance = (np.asarray(part).reshape(len(X), -1) for part in model.predict(X))
    for index, name in enumerate(labels.outputs or [f"y{i + 1}" for i in range(mean.shape[1])]):
        for suffix, values in (("mean", mean), ("std", np.sqrt(variance))):
            key = f"{name}_{suffix}"
            columns[key + "_" * (key in columns)] = values[:, index]
    return as_table(columns, arguments.output)


def _bounds(variables: list[str]) -> dict[str, tuple[float, float]]:
    if len(variables) == 1 and variables[0].isdecimal():
        require_within(int(variables[0]), TABLE_COLUMNS, "the design", "columns")
        return {f"x{index + 1}": (0.0, 1.0) for index in range(int(variables[0]))}
    bounds = {}
    for variable in variables:
        match = re.fullmatch(r"(.+)=([^:]+):([^:]+)", variable)
        name, *ends = match.groups() if match else ("", "", "")
        low, high = (np.nan if (end := parse_number(text)) is None else end for text in ends)
        if not -np.inf < low < high < np.inf or name in bounds:
            raise ValueError(f"{variable!r} must be NAME=LOW:HIGH, with a new name and LOW < HIGH")
        bounds[name] = low, high
    return bounds


def design(arguments: Namespace) -> Printout:
    """Write a space-filling design as CSV."""
    require_writable(arguments.output, *filter(None, [arguments.extend]))
    bounds = _bounds(arguments.variables)
    low, high = np.reshape(list(bounds.values()), (-1, 2)).T
    existing = None
    if arguments.extend:
        existing = (read_tables([arguments.extend]).numbers(list(bounds)) - low) / (high - low)
        if ((existing < 0) | (existing > 1)).any():
            raise ValueError(f"{arguments.extend} has points outside the bounds {bounds}")
    unit = jkrig.design(
        arguments.points,
        len(bounds),
        method=arguments.method,
        centred=arguments.centred,
        existing=existing,
        seed=arguments.seed,
    )
    return as_table(dict(zip(bounds, (low + unit * (high - low)).T, strict=True)), arguments.output)
