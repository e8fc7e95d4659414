"""A study models the inputs that a run had, where they are not those that it asked for."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jkrig
from jkrig.running.templates import as_written, filled
from jkrig.storage.directory import read_study


@settings(derandomize=True, max_examples=300)
@given(st.floats(-1e300, 1e300) | st.just(7.720559465859163e-09))
def test_a_plain_number_takes_at_most_20_characters_and_is_known_as_written(value):
    written = as_written(["{{rho}}"], {"rho": value})
    text = filled("{{rho}}", written)
    assert len(text) <= 20 and float(text) == written["rho"] == pytest.approx(value, 1e-12, 0)


def echo(placeholder):
    command = jkrig.Command(["echo", placeholder], output="stdout.log", patterns={"read": "(.+)"})
    return jkrig.Problem(command, design={"rho": (7e-9, 8e-9)})


@pytest.mark.parametrize("placeholder", ["{{rho:.2e}}", "{{rho}}", "{{rho:14.11f}}"])
@pytest.mark.slow_after(1)
def test_a_study_records_the_value_that_was_written(placeholder, tmp_path):
    result = jkrig.minimize(echo(placeholder), "read", budget=6, directory=tmp_path)
    for runs in (result.simulations, read_study(tmp_path)[1].table()):
        np.testing.assert_array_equal(runs["rho"], runs["read"])


def test_a_format_that_writes_every_value_alike_is_refused():
    with pytest.raises(ValueError, match="writes both 7e-09 and 8e-09 as 0"):
        jkrig.minimize(echo("{{rho:.4f}}"), "read")


def test_an_input_that_is_told_is_the_value_that_was_run():
    """The rig misses the first four doses by a fifth."""
    study = jkrig.Study(jkrig.Problem(None, design={"dose": (0, 1)}), "loss", budget=16)
    doses = []
    while trials := study.ask():
        for trial in trials:
            doses.append(dose := (0.8 if trial.id < 4 else 1) * trial.inputs["dose"])
            study.tell(trial.id, {"dose": dose, "loss": (dose - 0.3) ** 2})
    result = study.result()
    assert list(result.simulations["dose"]) == doses and "dose_" not in result.simulations
    assert result.x["dose"] == pytest.approx(0.3, abs=0.01)
    assert result.model.mean({"dose": 0.6}) == pytest.approx(0.09, abs=0.005)
