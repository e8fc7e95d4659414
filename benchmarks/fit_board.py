"""The scoreboard for `fit`: its errors and intervals on many tables, beside five peers'.

The peers' scores are kept in results/, and are not computed again until that file is deleted.
"""

import json
import warnings

import numpy as np
from fit_cases import LAYOUTS, SIZES, cases, rows_of
from fit_peers import PEERS
from harness import arguments, report, result_path, run_all, timed
from scipy.stats import rankdata

# The ends of these central intervals are twenty evenly spaced quantiles, which give the CRPS.
_LEVELS = np.arange(0.05, 1, 0.1)
# Errors below this share of the output's deviation are at rounding, and count as equal.
ROUNDING = 1e-5


def _held(values, ends):
    return float(np.mean((ends[0] <= values) & (values <= ends[1])))


def scores(rows, mean, interval):
    """Errors are over the output's deviation. The CRPS is that of a new measurement."""
    unit, losses = rows.truth.std(), []
    for level in _LEVELS:
        for share, end in zip(((1 - level) / 2, (1 + level) / 2), interval(level), strict=True):
            losses.append(np.mean((rows.measured - end) * (share - (rows.measured < end))))
    return {
        "rmse": float(np.sqrt(np.mean((mean - rows.truth) ** 2)) / unit),
        "crps": float(2 * np.mean(losses) / unit),
        "held": _held(rows.measured, interval(0.95)),
    }


def of_jkrig(case):
    import jkrig

    rows = rows_of(case)
    model, seconds = timed(jkrig.fit, rows.X, rows.y)
    found = scores(
        rows,
        model.mean(rows.queries),
        lambda level: model.interval(rows.queries, level, measured=True),
    )
    if case.noise == "noisy":
        found["held truth"] = _held(rows.truth, model.interval(rows.queries))
    return case._asdict() | found | {"seconds": seconds, "found noise": bool(model.noise)}


def of_peers(case):
    """A peer that raises an error ranks last."""
    rows, found = rows_of(case), {}
    for name, peer in PEERS.items():
        try:
            with warnings.catch_warnings(action="ignore"):
                found[name] = scores(rows, *peer(*rows[:3], case.noise != "exact"))
        except Exception:
            found[name] = dict.fromkeys(("rmse", "crps", "held"), np.nan)
    return case._asdict() | {"_peers": found}


def peers_on(chosen, jobs):
    path = result_path("fit_peers.json")
    known = json.loads(path.read_text()) if path.exists() else {}
    missing = [case for case in chosen if repr(case) not in known]
    found = run_all(of_peers, [(case,) for case in missing], jobs) if missing else []
    known |= {repr(case): row["_peers"] for case, row in zip(missing, found, strict=True)}
    path.write_text(json.dumps(known))
    return [known[repr(case)] for case in chosen]


def _table(ours, peers, score):
    """(cases, libraries), with jkrig first."""
    pairs = zip(ours, peers, strict=True)
    table = [[own[score], *(other[name][score] for name in PEERS)] for own, other in pairs]
    return np.nan_to_num(table, nan=np.inf).clip(ROUNDING)


def libraries(ours, peers):
    errors, crps, held = (_table(ours, peers, score) for score in ("rmse", "crps", "held"))
    return [
        {
            "library": name,
            "mean rank by CRPS": rankdata(crps, axis=1)[:, k].mean(),
            "by RMSE": rankdata(errors, axis=1)[:, k].mean(),
            "95 % intervals hold": 100 * held[np.isfinite(held[:, k]), k].mean(),
            "failures": int(np.isinf(errors[:, k]).sum()),
        }
        for k, name in enumerate(["jkrig", *PEERS])
    ]


def kinds(ours, peers):
    errors = _table(ours, peers, "rmse")
    ratios, summary = errors[:, 0] / errors[:, 1:].min(axis=1), []
    groups = [("all", None, "held")] + [("size", size, "held") for size in SIZES]
    groups += [("noise", noise, "held") for noise in ("exact", "noisy", "measured")]
    groups += [("layout", layout, "held") for layout in LAYOUTS]
    for key, value, score in [*groups, ("noise", "noisy", "held truth")]:
        own = np.array([row.get(key) == value for row in ours])
        held = np.array([row.get(score, np.nan) for row in ours])
        summary.append(
            {
                "cases": f"{value or 'all'}" + ", without their noise" * (score != "held"),
                "count": int(own.sum()),
                "within 1.2 of the best peer, %": 100 * np.mean(ratios[own] <= 1.2),
                "over twice it": int(np.sum(ratios[own] > 2)),
                "worst": ratios[own].max(),
                "held, %": 100 * held[own & (errors[:, 0] > ROUNDING)].mean(),
                "under 80 %, %": 100 * np.mean(held[own] < 0.8),
            }
        )
    return summary


if __name__ == "__main__":
    options = arguments(__doc__, parts=("tune", "report"), optional=("tune",), seeds=1)
    for part in options.only:
        chosen = [case for seed in range(options.seeds) for case in cases(part, seed)]
        peers = peers_on(chosen, options.jobs)
        ours = run_all(of_jkrig, [(case,) for case in chosen], options.jobs)
        report(f"fit_{part}_ranks", libraries(ours, peers))
        report(f"fit_{part}", kinds(ours, peers), ours)
