import io
from dataclasses import replace

import numpy as np
import pytest
from helpers import linear_risk, sample, sized, tracked, tracking, traded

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
    with pytest.raises(TypeError, match=r"no option 'ax'; it takes \['inputs'\]"):
        linear_risk().plot(ax=None)


def test_results_read_well():
    assert "nfev" in repr(tracked())
    assert "<table>" in traded()._repr_html_()
    assert "P(g &lt; 0)" in linear_risk()._repr_html_()
