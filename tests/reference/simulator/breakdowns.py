"""The servers of a queue that break down and are repaired, busy or not."""

import math

from .keys import check_keys
from .laws import read_law


class Breakdowns:
    def __init__(self, table, queue):
        check_keys(table, "up repair", "a breakdown")
        servers = max(queue.roster)
        if servers == math.inf or queue.has_unequal_servers:
            raise ValueError("a queue that breaks down has finitely many servers, of one speed")
        self.queue = queue
        self.up = read_law(table["up"], queue.network.rng)
        self.repair = read_law(table["repair"], queue.network.rng)
        self.is_up = [True] * servers
        self.changes_at = [self.up.draw() for _ in range(servers)]
        self.due = min(self.changes_at)

    def change(self):
        """The server that is due breaks down, or is repaired."""
        queue = self.queue
        queue.catch_up()
        server = self.changes_at.index(self.due)
        is_up = self.is_up[server] = not self.is_up[server]
        self.changes_at[server] = queue.network.now + (self.up if is_up else self.repair).draw()
        self.due = min(self.changes_at)
        queue.tallies[0].breakdowns += not is_up
        if is_up:
            queue.fill_servers()
        elif server < queue.on_duty:
            queue.lose_server()
