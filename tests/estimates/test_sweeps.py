"""The tables, frames and pictures of a sweep, on figures that are made up."""

import dataclasses
import sys

import jax
import numpy as np
import pytest

import jaxsim
from jaxsim.estimates.sweeps import Sweep, Sweeps


def about(mean):
    return jaxsim.Estimate(mean, mean - 0.5, mean + 0.5)


def product(x, y, metric="area", labels=()):
    """The sweep of `x * y`, or with two labels of that and its negative."""
    x, y = np.array(x, float), np.array(y, float)
    xs, ys = np.meshgrid(x, y, indexing="ij")
    value, by_x, by_y = (
        about(np.stack([each, -each], -1) if labels else each) for each in (xs * ys, ys, xs)
    )
    points, slopes = {"y": x, "mean": y}, {"y": by_x, "mean": by_y}
    return Sweep(("y", "mean"), metric, points, value, slopes, labels, 100, 0.95)


def test_frames_and_data_sets_put_each_figure_at_its_point():
    both = Sweeps(
        area=product([1, 2, 3], [5, 7]), signed=product([1, 2, 3], [5, 7], "signed", ("up", "down"))
    )
    frame = both.to_pandas()
    sign = np.where(frame["entry"] == "down", -1, 1)
    assert frame["metric"].tolist() == ["area"] * 6 + ["signed"] * 12
    assert np.all(frame["mean"] == sign * frame["y"] * frame["parameter_mean"])
    assert np.all(frame["gradient_y_high"] == sign * frame["parameter_mean"] + 0.5)
    data = both.to_xarray().sel(y=3, mean=5, signed_entry="down")
    assert (data["area"], data["signed_low"], data["signed_gradient_mean"]) == (15, -15.5, -3)


def test_a_missing_xarray_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(jaxsim.InputError, match=r"jaxsim-cftp\[xarray\]"):
        product([1], [2]).to_xarray()


def test_only_a_wide_axis_has_its_derivative_in_the_logarithm():
    table = product([1, 100], [2, 3]).table()
    assert table.header == ("y", "mean", "area", "d area / d ln y", "d area / d mean")
    assert table.rows[2] == ("100", "2", "200.00 ± 0.50", "200 ± 50", "100.00 ± 0.50")


def test_a_derivative_need_not_be_along_an_axis():
    times = np.array([1.0, 100.0])
    curve = Sweep("time", "m", times, about(times), {"rate": about(-times)}, (), 10, 0.95)
    assert curve.table().header[-1] == curve.plot().axes[1].get_ylabel() == "d m / d rate"
    assert curve.columns()["gradient_rate"] == [-1, -100]
    assert curve.to_xarray()["m_gradient_rate"].dims == ("time",)


def test_sweeps_pass_through_jit_in_their_order():
    both = Sweeps(z=product([1, 2], [3], "z"), a=product([1, 2], [3], "a"))
    doubled = jax.jit(lambda tree: jax.tree.map(lambda leaf: 2 * leaf, tree))(both)
    assert list(doubled) == ["z", "a"] and list(doubled["a"].gradient) == ["y", "mean"]
    assert doubled["a"].columns()["mean"] == [6, 12] and "12.0" in repr(doubled)
    assert len(jax.tree.leaves(both)) == 18 and "Sweep(" in repr(jax.tree.map(np.sum, both))


def test_two_parameters_are_drawn_as_curves_or_as_a_heat_map():
    family = product([2, 1], range(8)).plot().axes[0]
    assert family.get_xlabel() == "mean" and family.get_legend().get_title().get_text() == "y"
    assert family.lines[1].get_ydata().tolist() == [2 * y for y in range(8)]
    heat = product(range(7), range(8, 0, -1)).plot().axes[0]
    assert np.all(heat.collections[0].get_array() == np.outer(range(1, 9), range(7)))
    assert "mean = 4" in product(range(7), [4]).plot().get_suptitle()


def test_three_parameters_have_a_table_but_no_picture():
    axes = {name: np.arange(2.0) for name in "abc"}
    cube = dataclasses.replace(
        product([1], [1]),
        parameter=tuple(axes),
        points=axes,
        value=about(np.ones((2, 2, 2))),
        gradient=None,
    )
    assert len(cube.table().rows) == 8
    with pytest.raises(jaxsim.InputError, match="one or two parameters"):
        cube.plot()
