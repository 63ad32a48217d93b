"""Small, stable networks that have the features asked for, as the tables of model files.

Customers pass along a line of queues, so nobody waits in a cycle. Closed classes return by way of
a queue with no limit. Features meet at the first queue unless they clash there.
"""

from tests.reference.features.catalogue import FEATURES, CannotBeWrittenError
from tests.reference.features.events import add_events, add_sync
from tests.reference.features.layout import lay_out
from tests.reference.features.movement import add_limits, add_routes, add_rules
from tests.reference.features.service import add_disciplines, add_servers
from tests.reference.features.times import add_times
from tests.reference.random_networks import Dice

__all__ = ["FEATURES", "CannotBeWrittenError", "network_with"]


def network_with(names, seed=0):
    """The seed varies the spelling and the details. Odd seeds may add a second server."""
    names = set(names)
    if unknown := names - set(FEATURES):
        raise ValueError(f"unknown features: {sorted(unknown)}")
    layout = lay_out(names, Dice(f"{seed} {sorted(names)}"))
    add_servers(layout, favour_several=seed % 2 == 1)
    add_disciplines(layout)
    add_limits(layout)
    add_routes(layout)
    add_rules(layout)
    add_times(layout)
    add_events(layout)
    if "SYNCS" in names:
        add_sync(layout)
    return layout.table
