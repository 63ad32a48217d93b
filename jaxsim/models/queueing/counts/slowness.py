"""What makes coupling slow on a network, in words."""

import numpy as np

from jaxsim.core.errors import shown
from jaxsim.models.queueing.counts.layout import Layout
from jaxsim.models.queueing.spec.parts import UNLIMITED

_FAR_APART, _LARGE = 30, 50


def slowness(layout: Layout, fastest: np.ndarray) -> str | None:
    """`fastest` is the most customers that each queue can serve in a unit of time."""
    if layout.unbounded:
        return "some queue's load is near 1 (lower it)"
    names, room, causes = [shown(name) for name in layout.names], layout.room, []
    speeds = np.where(fastest > 0, fastest, np.nan)
    if np.isnan(speeds).all():
        return None
    quick, slow, full = np.nanargmax(speeds), np.nanargmin(speeds), np.nanargmax(room / speeds)
    if (ratio := speeds[quick] / speeds[slow]) > _FAR_APART:
        causes.append(
            f"the rates are far apart: queue {names[quick]} can serve {ratio:,.0f} times as fast "
            f"as {names[slow]}, so most events do nothing (leave it out, or give it fewer servers)"
        )
    if layout.groups and sum(customers := layout.groups[0].customers) > _LARGE:
        causes.append(f"{sum(customers):,} customers must circulate through {len(names)} queues")
    elif _LARGE < room[full] < UNLIMITED:
        causes.append(
            f"queue {names[full]} must drain from its capacity of {room[full]:,} (lower that if it "
            "is never reached)"
        )
    if layout.further and not causes:
        causes.append("its further events keep the bounds apart (try lower capacities)")
    return ", and ".join(causes) or None
