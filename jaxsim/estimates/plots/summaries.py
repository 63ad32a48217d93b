"""The picture of a result, made for its kind of model."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jaxsim.core.fields import state_fields
from jaxsim.core.model import Model
from jaxsim.estimates.plots import networks, objects
from jaxsim.estimates.plots.figures import new_figure
from jaxsim.estimates.plots.panels import draw_laws, draw_metric, draw_single, draw_tails
from jaxsim.estimates.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panel = Callable[["Axes"], None]
_UNDRAWN = "fluid_low", "fluid_high", "code", "elapsed", "censored", "too_small", "too_large"
_MOST_PANELS = 9


def summary_figure(
    model: Model,
    summary: Summary,
    title: str,
    states: object = None,
    weights: np.ndarray | None = None,
    first: Sequence[Panel] = (),
) -> "Figure":
    """`states` are samples, or with `weights` a law. Any `first` panels lead the rest."""
    tails: list[Panel] = [
        partial(
            draw_tails,
            time,
            {name: tail for name, tail in summary.tails.items() if name.partition(".")[0] == time},
        )
        for time in dict.fromkeys(
            name.partition(".")[0] for name, (times, _) in summary.tails.items() if times[-1] > 0
        )
    ]
    if networks.is_network(model) and "utilisation" in summary:
        return networks.network_figure(model, summary, title, states, weights, tails)
    panels: list[Panel] = [*first, *objects.panels(model, states)]
    fields = {} if states is None or model.kind == "partition" else state_fields(states)
    fields = {name: values for name, values in fields.items() if name not in _UNDRAWN}
    if not (states is not None and "probability" in summary):  # which is that law already
        columns = model.columns() if len(fields) == 1 else ()
        panels += [
            partial(draw_laws, name, values, columns, weights) for name, values in fields.items()
        ]
    vectors = {
        name: each for name, each in summary.items() if np.size(each.mean) > 1 and np.any(each.high)
    }
    panels += [
        partial(draw_metric, name, each, summary.labels.get(name, ()))
        for name, each in vectors.items()
    ]
    singles = {
        name: each
        for name, each in summary.items()
        if np.size(each.mean) == 1 and name not in _UNDRAWN
    }
    panels = panels[:_MOST_PANELS]
    figure, axes = new_figure(len(panels) + bool(singles), title)
    for panel, own in zip(panels, axes, strict=False):
        panel(own)
    if singles:  # each has its own unit, and so its own axis
        strips = axes[-1].get_subplotspec().subgridspec(min(len(singles), 6), 1)  # type: ignore[union-attr]
        axes[-1].remove()
        for row, (name, estimate) in enumerate(list(singles.items())[:6]):
            draw_single(name, estimate, figure.add_subplot(strips[row]))
    return figure
