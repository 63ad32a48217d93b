"""An event-by-event simulator of networks, written from the manual and sharing no code with jaxsim.

Start at `runs.simulate`. `reading` builds the network, `clock` picks each event, `network` moves
the customers, `queues` serves them, and `figures` turns the `tallies` into metrics. The
`[[event]]` tables are in `events`, `transfers` and `spellings`.
"""

from .runs import simulate

__all__ = ["simulate"]
