import io
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import linear_risk, sample, sized, tracked, tracking, traded
from matplotlib.figure import Figure

import jkrig
from jkrig.common.facade import inner
from jkrig.kriging.columns import Labels


def drawn(figure):
    figure.savefig(io.BytesIO())
    return figure.axes


def test_model_plots_show_the_model_and_keep_names_as_text():
    model = jkrig.fit(*sample())
    line = drawn(model.plot(at=[0.2, 0.7]))[1].lines[0]
    np.testing.assert_allclose(line.get_ydata(), np.sin(0.8) + line.get_xdata() ** 2, atol=0.01)
    named = jkrig.Model(replace(inner(model), labels=Labels(("a", "b"), (r"$\bad{$",))))
    assert drawn(named.plot(kind="loo"))[0].get_xlabel() == r"$\bad{$"


def test_result_plots_show_the_history():
    assert drawn(tracked().plot())[-1].lines[0].get_ydata().tolist() == [
        step.fun for step in tracked().history
    ]
    np.testing.assert_array_equal(drawn(traded().plot())[0].lines[0].get_xydata(), traded().fun)
    boundary = drawn(linear_risk().plot())[0].collections[1].get_paths()[0].vertices
    np.testing.assert_allclose(boundary.sum(axis=1), 3 * 2**0.5, atol=0.01)


def test_all_outputs_constraints_and_inputs_are_drawn():
    X, y = sample()
    both = jkrig.fit(X, np.column_stack([y, -y])).plot()
    assert [axes.get_ylabel() for axes in drawn(both)] == ["y0", "y0", "y1", "y1"]
    limit, path = drawn(sized().plot())[-1].lines
    assert limit.get_ydata()[0] == 0.00135 and path.get_ydata()[-1] == sized().constraints[0]
    peak = drawn(tracking().plot())[0].collections[0].get_paths()[0].vertices[:, 1].max()
    assert peak == pytest.approx(1 / (0.2 * np.sqrt(2 * np.pi)), rel=1e-3)
    with pytest.raises(TypeError, match=r"no option 'axes'; it takes \['inputs', 'kind', 'ax'\]"):
        linear_risk().plot(axes=None)


@pytest.mark.parametrize(
    ("subject", "options", "across"),
    [
        (lambda: jkrig.fit(*sample()), {"inputs": 1}, "x1"),
        (tracking, {}, "b"),
        (tracked, {"kind": "convergence"}, "simulator calls"),
        (sized, {"kind": "constraints"}, "simulator calls"),
        (traded, {}, "E[near]"),
        (traded, {"objectives": (1, 0)}, "E[far]"),
        (linear_risk, {"kind": "limit_state"}, "u"),
    ],
)
def test_one_panel_goes_on_the_callers_axes(subject, options, across):
    figure, before = Figure(), plt.get_fignums()
    other, axes = figure.subplots(1, 2)
    assert subject().plot(ax=axes, **options) is axes
    assert axes.get_xlabel() == across and axes.has_data() and not other.has_data()
    assert plt.get_fignums() == before and not figure.legends


def test_several_panels_need_as_many_axes():
    grid = Figure().subplots(1, 2)
    assert linear_risk().plot(ax=grid) is grid and all(axes.has_data() for axes in grid)
    with pytest.raises(ValueError, match="has 2 panels, and `ax` 1: .* choose one with `kind`"):
        linear_risk().plot(ax=grid[0])
    with pytest.raises(TypeError, match="ax must be matplotlib's Axes"):
        linear_risk().plot(ax=Figure())
    with pytest.raises(ValueError, match=r"kind must be one of \['path', 'convergence'\]"):
        tracked().plot(kind="constraints")


@pytest.mark.parametrize("wobble", [0.0, 1e-15, 1e-7, 1e-3])
def test_axes_show_whole_values_and_no_rounding_noise(wobble):
    steps = [
        step._replace(fun=0.042 * (1 + wobble * (-1) ** place), error=0.0)
        for place, step in enumerate(tracked().history)
    ]
    (axes,) = drawn(replace(tracked(), history=steps).plot(kind="convergence"))
    assert not axes.yaxis.get_offset_text().get_text()
    ticks = [text.get_text() for text in axes.get_yticklabels()]
    assert all(len(tick) < 9 and float(tick) == pytest.approx(0.042, rel=0.1) for tick in ticks)
    assert (np.ptp(axes.get_ylim()) < 1e-3) == (wobble == 1e-3)


@pytest.mark.slow
def test_a_known_constraint_on_its_limit_is_shown_there(tmp_path):
    result = jkrig.minimize(tracking(), "loss", constraints=[lambda x: 3 - x["a"] ** 3])
    assert result.x["a"] == pytest.approx(3 ** (1 / 3)) and result.constraints[0] != 0
    (axes,) = (own for own in drawn(result.plot()) if "Constraint 1" in own.get_title())
    assert np.ptp(axes.get_ylim()) > 0.01
    result.report(tmp_path / "report.html")
    assert "0, to rounding" in (tmp_path / "report.html").read_text()


def test_results_read_well():
    assert "nfev" in repr(tracked())
    assert "<table>" in traded()._repr_html_()
    assert "P(g &lt; 0)" in linear_risk()._repr_html_()
