"""The picture of one trajectory."""

from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from jaxsim.core.arrays import Values
from jaxsim.core.fields import named_columns
from jaxsim.estimates.plots.figures import MOST_CURVES, literal, new_figure
from jaxsim.estimates.plots.panels import draw_lattice

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def paths_figure(
    times: Values, states: object, envelopes: tuple[object, object], names: tuple[str, ...]
) -> "Figure":
    if isinstance(states, Array) and states.ndim == 3 and not names:
        figure, panels = new_figure(2, "one trajectory")
        for row, axes in zip((0, -1), panels, strict=True):
            draw_lattice(f"at time {times[row]:g}", np.asarray(states[row]), axes)
        return figure
    columns = named_columns(states)
    labels = names if len(names) == len(columns) else tuple(columns)
    lows, highs = ({} if each is None else named_columns(each) for each in envelopes)
    cut = f", in {MOST_CURVES} of its {len(columns):,} entries" * (len(columns) > MOST_CURVES)
    figure, (axes,) = new_figure(1, f"one trajectory{cut}")
    times, lines = np.asarray(times), []
    for key in list(columns)[:MOST_CURVES]:
        lines += axes.step(times, columns[key], where="post", linewidth=1)
        if key in lows:
            shade: dict = {"color": lines[-1].get_color(), "alpha": 0.15, "linewidth": 0}
            axes.fill_between(times, lows[key], highs[key], step="post", **shade)
    axes.legend(lines, list(map(literal, labels[:MOST_CURVES])))
    axes.set(xlabel="time", ylabel="state")
    return figure
