"""JAX simulators, arrays of design variables, and a command's derivatives."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jkrig
from jkrig.cli.main import main

TARGET = np.array([0.2, 0.5, 0.7])
GAINS = {"gains": (np.zeros(3), np.ones(3))}
LOAD = {"load": dist.Normal(1.0, 0.1)}


def tracking(p):
    return {"loss": jnp.sum((p["gains"] - p["load"] * TARGET) ** 2)}


def test_a_jax_simulator_is_traced_once_and_differentiated():
    traces = []

    def simulator(p):
        traces.append(p["gains"].shape)
        return tracking(p)

    problem = jkrig.Problem(simulator, jax=True, gradients=True, design=GAINS, uncertain=LOAD)
    result = jkrig.minimize(problem, "loss")
    assert result.success and traces == [(3,)] and result.njev == result.nfev
    np.testing.assert_allclose(result.x["gains"], TARGET, atol=0.02)
    runs = result.simulations
    slopes = 2 * (runs["gains[1]"] - 0.5 * runs["load"])
    np.testing.assert_allclose(runs["d(loss)/d(gains[1])"], slopes, atol=1e-6)


@pytest.mark.slow
def test_an_array_serves_wherever_a_design_does(tmp_path):
    follows = {"load": lambda x: dist.Normal(1.0, 0.05 + 0.01 * x["gains"].sum())}
    problem = jkrig.Problem(tracking, design=GAINS, uncertain=follows)
    measure = jkrig.Expected(lambda r: r["loss"] + r["gains"] @ r["gains"])
    old = problem.sample(3, x={"gains": TARGET})
    options = {"start": {"gains": [0.1, 0.2, 0.3]}, "data": old | jax.vmap(tracking)(old)}
    options |= {"constraints": [lambda x: x["gains"][2] - 0.3], "directory": tmp_path}
    for budget in (20, 200):
        result = jkrig.minimize(problem, measure, budget=budget, **options)
    assert result.success and "gains = [" in repr(result)
    np.testing.assert_allclose(result.x["gains"], [0.1, 0.25, 0.3], atol=0.02)
    slopes = jax.grad(result.function())({"gains": jnp.asarray(TARGET)})["gains"]
    np.testing.assert_allclose(slopes, 2 * TARGET, atol=0.05)
    np.testing.assert_allclose(result.optimum()["gains"], result.x["gains"], atol=0.02)
    assert result.model.mean({"gains": TARGET, "load": 1.0}) == pytest.approx(0, abs=0.01)
    result.report(tmp_path / "report.html")
    assert result.plot().axes and "gains[2]" in (tmp_path / "report.html").read_text()


def test_ask_and_tell_speak_of_arrays():
    problem = jkrig.Problem(None, design={"K": (0.0, np.ones((2, 2)))}, gradients=True)
    study = jkrig.Study(problem, "cost", budget=6)
    for trial in study.ask():
        K = trial.inputs["K"]
        study.tell(trial.id, ({"cost": np.sum(K**2)}, {"cost": {"K": 2 * K}}))
    runs = study.result().simulations
    np.testing.assert_array_equal(runs["d(cost)/d(K[1][0])"], 2 * runs["K[1][0]"])
    with pytest.raises(ValueError, match=r"shape \(2, 2\)"):
        study.add({"K": np.ones(4)}, {"cost": 1.0})


@pytest.mark.slow
@pytest.mark.parametrize("workers", [None, 2])
def test_labels_whole_numbers_and_loops_are_taken(workers):
    def simulator(p):
        # Reverse mode cannot differentiate this loop.
        halved = jax.lax.while_loop(lambda v: v > 10, lambda v: v / 2, p["a"])
        return {"loss": (halved - 0.3) ** 2 + {"tin": 1, "zinc": 0}[p["metal"]] + p["bolts"] / 9}

    design = {"a": (0.0, 1.0), "metal": jkrig.Choice(["tin", "zinc"]), "bolts": jkrig.Integer(1, 3)}
    problem = jkrig.Problem(simulator, jax=True, gradients=True, design=design)
    result = jkrig.minimize(problem, "loss", workers=workers)
    assert result.x == {"a": pytest.approx(0.3, abs=0.01), "metal": "zinc", "bolts": 1}


def test_a_simulator_that_cannot_be_traced_is_refused():
    problem = jkrig.Problem(lambda p: {"y": max(p["load"], 1)}, jax=True, uncertain=LOAD)
    with pytest.raises(jkrig.SimulatorError, match="must be traceable"):
        jkrig.propagate(problem)


@pytest.mark.slow
def test_a_study_file_takes_arrays_and_an_adjoint_solvers_derivatives(tmp_path, capsys):
    (tmp_path / "solve.py").write_text(
        """import json, sys
gains = json.load(open("inputs.json"))["gains"]
assert float(sys.argv[1]) == gains[1]
slopes = {"loss": {"gains": [2 * (g - 1) for g in gains]}}
loss = sum((g - 1) ** 2 for g in gains)
json.dump({"loss": loss, "derivatives": slopes}, open("responses.json", "w"))
"""
    )
    (study := tmp_path / "study.toml").write_text(
        f"""gradients = true
simulator.command = [{json.dumps(sys.executable)}, "solve.py", "{{{{gains[1]}}}}"]
design.gains = [[0, 0], [1, 2]]
objective = [{{expected = "loss"}}]
constraint = [{{formula = "sum(gains) + gains[0]", at_most = 2}}]
"""
    )
    assert not main(["run", str(study), "--json"])
    found = json.loads(capsys.readouterr().out)
    assert found["x"] == {"gains": pytest.approx([0.6, 0.8], abs=0.01)}


@pytest.mark.parametrize("total", [lambda u, w: u @ w, lambda u, w: jnp.sum(u * w)])
@pytest.mark.slow
def test_a_float32_simulator_and_a_measure_may_read_one_array(total):
    times = np.linspace(0.1, 1, 5)
    problem = jkrig.Problem(lambda p: {"u": p["a"] * times}, design={"a": (0, 1)}, jax=True)
    miss = jkrig.Expected(lambda r: total((r["u"] - 0.3 * times) ** 2, times))
    assert jkrig.minimize(problem, miss).x["a"] == pytest.approx(0.3, abs=0.01)
