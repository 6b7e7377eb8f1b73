import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

import pyrossm
from pyrossm import ConfigError, plot
from tests.analysis.prediction.cases import local_level, monthly, walk

NAMES = ["$x_", "_a", r"$\nope$", *(f"hour {k}" for k in range(23))]


@pytest.fixture(scope="module")
def single():
    return pyrossm.fit(local_level(), monthly(walk(), "$x^$"), transform="log")


@pytest.fixture(scope="module")
def wide():
    days = pd.date_range("2024-01-01", periods=40, tz="Europe/Oslo", name="$t_$")
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 26)), days, NAMES)
    C = np.linspace(-1, 1, 26)[:, None]
    return pyrossm.fit(pyrossm.StateSpaceModel(1, 26, C=C, Q=1.0, R=1.0, P0="diffuse"), y)


def words(axes):
    """All that a figure says, once it has been drawn."""
    figure = np.ravel(axes)[0].figure
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return {text.get_text() for text in figure.findobj(Text) if text.get_visible()}


def test_the_fit_plot_draws_the_data_and_the_band_on_the_original_scale(single):
    ax = Figure().subplots()
    assert plot.fit(single, ax) is ax
    band, (data, signal) = single.smooth(scale="original").signal, ax.lines
    assert_allclose(data.get_ydata(), walk())
    assert_allclose(signal.get_ydata(), band.median.iloc[:, 0])
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([heights.min(), heights.max()], [np.min(band.lower), np.max(band.upper)])
    assert {"$x^$", "month", "2003", "95% interval"} <= words(ax)


def test_a_forecast_starts_after_its_own_series():
    fit = pyrossm.fit(local_level(Q=1.0, R=1.0), [walk(30), walk(12)])
    ax = plot.forecast(fit.forecast(3), Figure(), series=1, history=5)
    assert ax.lines[0].get_xdata().tolist() == [7, 8, 9, 10, 11]
    assert ax.lines[-1].get_xdata().tolist() == [12, 13, 14]
    assert "y (series 1)" in words(ax)


def test_one_member_of_a_batch_is_drawn():
    fit = pyrossm.fit(local_level(), [walk(30), walk(12, 1)])
    ax = plot.states(fit, Figure(), series=1)
    assert_allclose(ax.lines[0].get_ydata(), fit.smooth().states.mean[1, :12, 0])


def test_many_columns_get_a_grid_that_says_what_it_left_out(wide):
    axes = plot.fit(wide, Figure())
    assert [ax.get_title() for ax in axes] == NAMES[:24]
    assert "the first 24 of 26" in words(axes)
    boxes = [ax.get_tightbbox() for ax in axes]
    assert not any(a.overlaps(b) for k, a in enumerate(boxes) for b in boxes[:k])


def test_names_are_shown_as_typed_in_legends_and_ticks(wide):
    ax = Figure().subplots()
    assert set(NAMES[:3]) <= words(plot.forecast(wide.forecast(2), ax, names=range(3)))
    ax = plot.loadings(wide, Figure())
    assert set(NAMES) <= words(ax)
    assert_allclose(ax.patches[0].get_data().values[::2], np.linspace(-1, 1, 26))


def test_a_long_series_is_thinned_without_losing_a_spike():
    y = np.zeros(50_000)
    y[31_234] = 99
    ax = plot.fit(pyrossm.fit(local_level(Q=1.0, R=1.0), y), Figure())
    assert len(ax.lines[0].get_xdata()) <= 2000
    assert ax.dataLim.y1 == 99


def test_each_other_plot_draws_its_numbers(single):
    z = single.residuals().innovations.iloc[1:, 0]
    profile, draws = single.profile("R[0][0]"), single.bootstrap(20)
    for ax, expected in (
        (plot.states(single, Figure()), single.smooth().states.mean["x"]),
        (plot.convergence(single, Figure()), single.history),
        (plot.residuals(single, Figure()), z),
        (plot.residuals(single, Figure(), view="normality"), np.sort(z)),
    ):
        assert_allclose(ax.lines[0].get_ydata(), expected)
        assert words(ax)
    stems = plot.residuals(single, Figure(), view="autocorrelation").collections[0].get_segments()
    centred = (z - z.mean()).to_numpy()
    assert stems[0][1, 1] == pytest.approx(centred[1:] @ centred[:-1] / (centred @ centred))
    assert_allclose(plot.profile(profile, Figure()).lines[1].get_ydata(), profile.log_likelihood)
    for ax in plot.bootstrap(draws, Figure()):
        assert ax.patches[1].get_data().values.sum() == 20 - draws.failures


def test_wrong_arguments_are_named(wide):
    with pytest.raises(ConfigError, match="Did you mean `hour 1`"):
        plot.fit(wide, Figure(), names="hour1")
    with pytest.raises(ConfigError, match="2 Axes for 24 panels"):
        plot.fit(wide, Figure().subplots(2))
    with pytest.raises(ConfigError, match="the result of `fit.forecast"):
        plot.forecast(wide, Figure())
    with pytest.raises(ConfigError, match="the result of `fit.profile"):
        plot.profile(wide, Figure())


def test_a_figure_is_drawn_on_without_pyplot_pandas_or_scipy():
    code = """
import sys, pyrossm
from matplotlib.figure import Figure
model = pyrossm.StateSpaceModel(1, 1, Q=1.0, R=1.0, P0="diffuse")
fit = pyrossm.fit(model, [1.0, 2.0, 4.0])
before = set(sys.modules)
pyrossm.plot.fit(fit, Figure())
print({"matplotlib.pyplot", "pandas", "scipy"} & (set(sys.modules) - before))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "set()"


def test_profiles_and_bootstraps_of_a_panel_pick_their_series_by_name():
    rng = np.random.default_rng(0)
    panel = [pd.Series(rng.normal(size=40) * k, name=f"shop {k}") for k in (1, 10)]
    fit = pyrossm.fit(pyrossm.StateSpaceModel(1, 1, Q=0.0, P0="zero"), panel)
    ax = pyrossm.plot.profile(fit.profile("R[0][0]"), Figure(), series="shop 10")
    assert ax.lines[-1].get_xdata() == pytest.approx((panel[1] ** 2).mean(), rel=1e-4)
    ax = pyrossm.plot.bootstrap(fit.bootstrap(10), Figure(), series="shop 10")
    assert ax.get_title() == "R[0][0] (series shop 10)"
