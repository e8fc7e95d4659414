"""Slips in a kernel or a strategy of one's own, and in names, are named."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import sample, tracking

import jkrig
from jkrig.learning.method import Method, Step, method_of
from jkrig.learning.settings import Strategy


def conditioned(function, **members):
    members["correlation"] = lambda self, offset: function(offset)
    return jkrig.condition(type("Own", (jkrig.kernels.Kernel,), members)(0.5), *sample())


def test_a_kernel_that_cannot_work_is_refused():
    with pytest.raises(TypeError, match="Own.correlation must use jax.numpy"):
        conditioned(lambda offset: np.exp(-offset @ offset))
    with pytest.raises(ValueError, match=r"one number, not the shape \(2,\)"):
        conditioned(lambda offset: jnp.exp(-(offset**2)))
    with pytest.raises(ValueError, match="did you mean 'lengths'"):
        conditioned(lambda offset: 1 / (1 + offset @ offset), bounds={"lenghts": (0, 1)})


def test_wrong_kernels_do_not_make_a_good_file_damaged(tmp_path):
    jkrig.save(model := jkrig.fit(*sample()), path := tmp_path / "model.npz")
    np.testing.assert_array_equal(jkrig.load(path, kernels=jkrig.kernels.Gaussian).y, model.y)
    with pytest.raises(TypeError, match="list of kernel classes"):
        jkrig.load(path, kernels=["Own"])


def test_a_strategy_needs_a_method_and_whole_points():
    @dataclass(frozen=True, kw_only=True)
    class Own(Strategy):
        pass

    with pytest.raises(TypeError, match=r"method_of.register\(Own\)"):
        jkrig.minimize(tracking(), "loss", strategy=Own())

    @method_of.register(Own)
    class DesignsAlone(Method):
        def start(self, data, rng):
            return Step(0, rng.random((10, 1)))

    with pytest.raises(ValueError, match=r"shape \(10, 1\), but each needs a row of \['a', 'b'\]"):
        jkrig.minimize(tracking(), "loss", strategy=Own())


def test_a_short_name_in_the_wrong_case_costs_one_call():
    calls = []
    problem = tracking(lambda p: calls.append(p) or {"g": p["a"]})
    with pytest.raises(jkrig.SimulatorError, match="did you mean 'g'"):
        jkrig.minimize(problem, "G")
    assert len(calls) == 1
