"""This module gives a calibration's part of the report in plain types, which a study can store."""

from itertools import combinations

import numpy as np

from jkrig.numerics.types import Json
from jkrig.problem.axes import values_by_name
from jkrig.problem.problem import unit_of
from jkrig.questions.posterior.findings import UNINFORMED, PosteriorFindings
from jkrig.questions.posterior.predictions import bands_of
from jkrig.running.verdict import rounded, with_error

_MOST_ROWS, _MOST_CURVES, _MOST_PAIRS, _DOTS = 200, 4, 6, 600


def evidence_of(findings: PosteriorFindings) -> Json:
    posterior, table = findings.posterior, findings.table()
    names = [*findings.task.space.uncertain, *posterior.likelihood.names]
    draws = posterior.likelihood.table(posterior.some(_DOTS))
    ties = np.abs(np.nan_to_num(_correlation(draws)))
    pairs = sorted(combinations(range(len(names)), 2), key=lambda pair: -ties[pair])[:_MOST_PAIRS]
    return {
        "measurements": findings.measurements.count,
        "parameters": names,
        "tables": [_parameters(findings, table), _summary(findings), _measurements(findings)],
        "pairs": [
            {"names": [names[i], names[j]], "draws": draws[:, [i, j]].T.tolist()} for i, j in pairs
        ],
        "fits": fits_of(findings),
        "sensitivity": [
            {
                "of": "the measurements",
                "values": findings.information,
                "errors": findings.information_errors(),
            }
        ],
    }


def _correlation(draws: np.ndarray) -> np.ndarray:
    z = (draws - draws.mean(axis=0)) / (draws.std(axis=0) + 1e-300)
    return z.T @ z / len(z)


def _parameters(findings: PosteriorFindings, table: dict[str, np.ndarray]) -> Json:
    idle = {name for name, gain in findings.information.items() if gain < UNINFORMED}
    rows = [
        [
            f"{name} ({unit})" if (unit := unit_of(findings.task.problem.units, name)) else name,
            # The prior's mean comes from a sample, whose last digits are noise.
            with_error(0.0 if abs(before) < 1e-3 * spread else before, spread),
            with_error(mean, std),
            f"{rounded(low, std)} to {rounded(high, std)}",
            f"{error:.2g}",
            "no" if name.partition("[")[0] in idle or name in idle else "yes",
        ]
        for name, before, spread, mean, error, std, low, high in zip(*table.values(), strict=True)
    ]
    head = [
        "Parameter",
        "Prior, mean ± deviation",
        "Posterior, mean ± deviation",
        "95 % interval",
        "Error of the mean",
        "Informed",
    ]
    return {"id": "posterior", "head": head, "rows": rows[:_MOST_ROWS]}


def _summary(findings: PosteriorFindings) -> Json:
    posterior = findings.posterior
    rows = [
        ["Log evidence", with_error(*posterior.log_evidence)],
        ["Chance of as bad a fit", f"{posterior.p_value:.2g}"],
    ]
    if len(posterior.chains) > 1:
        rhat, sizes = posterior.diagnostics()
        rows.append(
            [
                "Sampler",
                f"R-hat {rhat.max():.3f} among {len(posterior.chains)} runs, worth "
                f"{sizes.min():.0f} draws",
            ]
        )
    for own in findings.measurements.responses:
        rows.append(
            [
                f"Error of {own.name}",
                own.scatter.words + "; with a discrepancy" * own.has_discrepancy,
            ]
        )
    return {"id": "fit", "head": [], "rows": rows}


def _measurements(findings: PosteriorFindings) -> Json:
    space, measurements, rows = findings.task.space, findings.measurements, []
    for own, outputs in zip(measurements.responses, findings.posterior.outputs, strict=True):
        places = zip(*measurements.places(own, outputs.shape), own.seen.tolist(), strict=True)
        for condition, entry, value in list(places)[:_MOST_ROWS]:
            x = values_by_name(space.design, space.axes, measurements.conditions[condition])
            index = np.unravel_index(entry, outputs.shape) if outputs.shape else ()
            rows.append([own.name + "".join(f"[{i}]" for i in index), *x.values(), value])
    return {"id": "measurements", "head": ["Measured", *space.design, "Value"], "rows": rows}


def fits_of(findings: PosteriorFindings) -> list[Json]:
    """Give each response's measurements beside its band, along its entries or its conditions."""
    space, measurements, posterior = findings.task.space, findings.measurements, findings.posterior
    conditions, fits = measurements.conditions, []
    bands = bands_of(space, posterior, conditions, 0.95, np.random.default_rng(0))
    varied = np.flatnonzero(np.ptp(conditions, axis=0))
    is_line = len(varied) == 1 and not space.lattice.labelled[varied[0]]
    along, label = (
        (conditions[:, varied[0]], space.design[varied[0]])
        if is_line
        else (np.arange(len(conditions)), "condition")
    )
    unknowns = np.median(posterior.table, axis=(0, 1, 2))[len(space.uncertain) :]
    for own, outputs, block in zip(
        measurements.responses, posterior.outputs, posterior.likelihood.blocks, strict=True
    ):
        errors = np.sqrt(np.asarray(block.error_variance(own.seen**2, unknowns)))
        rows, entries = measurements.places(own, outputs.shape)
        mean, _, low, high = (part.reshape(len(conditions), -1) for part in bands[own.name])
        if mean.shape[1] == 1:
            band, dots = [along, mean[:, 0], low[:, 0], high[:, 0]], [along[rows], own.seen, errors]
            fits.append(_fit(own.name, label, band, dots, is_line))
            continue
        shown = np.unique(np.linspace(0, mean.shape[1] - 1, _DOTS).astype(int))
        for row in np.unique(rows)[:_MOST_CURVES]:
            name = own.name + f", {label} {along[row]:g}" * (len(conditions) > 1)
            band = [shown, *(part[row, shown] for part in (mean, low, high))]
            fits.append(
                _fit(
                    name,
                    "entry",
                    band,
                    [part[rows == row] for part in (entries, own.seen, errors)],
                    True,
                )
            )
    return fits


def _fit(name: str, along: str, band: list, dots: list, is_line: bool) -> Json:
    every = -(-len(dots[0]) // _DOTS)
    own = {"band": np.array(band).tolist(), "dots": np.array(dots)[:, ::every].tolist()}
    return {"name": name, "along": along, "is_line": bool(is_line)} | own
