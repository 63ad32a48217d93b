"""Which event comes next, and the order of those that are due together."""

import math

MOST_CUSTOMERS = 3000
MOST_EVENTS_IN_AN_INSTANT = 20_000
# Relative to the present time. It is some thousands of times the rounding of one addition.
ROUNDING = 1e-12


class Clock:
    def __init__(self, network):
        self.network = network
        self.last_queue_first = network.queues[::-1]
        self.periods_ended = 0
        self.period_ends_at = network.period_length or math.inf
        self.events_done = 0
        self.events_in_instant = 0
        self.grew = False
        self.stalled = False  # nothing is left to happen, or time has stopped passing
        self.complete_event()

    def run(self, until=math.inf, events=math.inf):
        """Run up to the time `until`, leaving what is due at that very instant, or for `events`."""
        last_event = self.events_done + events
        while self.events_done < last_event and not (self.grew or self.stalled):
            earliest = self.earliest_time()
            if earliest >= until * (1 - ROUNDING):
                if until < math.inf:
                    # Stopping just short of an event would shift it, and part it from its ties.
                    self.move_to(earliest if earliest < until * (1 + 10 * ROUNDING) else until)
                self.stalled = earliest == math.inf
                return
            self.do_first_due(earliest * (1 + ROUNDING))
            self.complete_event()
            self.events_done += 1

    def earliest_time(self):
        earliest = min(self.period_ends_at, self.further_event_at)
        for queue in self.last_queue_first:
            earliest = min(earliest, queue.next_end, queue.next_give_up)
        for timer in self.network.streams + self.network.breakdowns:
            if timer.due < earliest:
                earliest = timer.due
        return earliest

    def move_to(self, time):
        """Time stands still within an instant, so a wait that ends in it is exactly 0."""
        network = self.network
        self.events_in_instant += 1
        if time > network.now + network.rounding:
            # Sums of fixed times are put back on their decimals, or rounding would build up.
            decimal = round(time * 1e6) / 1e6
            network.now = decimal if abs(time - decimal) < network.rounding / 100 else time
            network.rounding = time * ROUNDING
            self.events_in_instant = 0
        self.stalled = self.events_in_instant > MOST_EVENTS_IN_AN_INSTANT

    def do_first_due(self, limit):
        network = self.network
        if self.period_ends_at <= limit:
            self.move_to(self.period_ends_at)
            return self.end_period()
        for queue in self.last_queue_first:
            if queue.next_end <= limit:
                self.move_to(queue.next_end)
                due = [c for c in queue.serving if c.ends_at <= limit]
                return network.end_service(first_entered(due))
        # The manual gives breakdowns and repairs no place in this order.
        for breakdowns in network.breakdowns:
            if breakdowns.due <= limit:
                self.move_to(breakdowns.due)
                return breakdowns.change()
        for queue in self.last_queue_first:
            if queue.next_give_up <= limit:
                self.move_to(queue.next_give_up)
                due = [c for c in queue.line if c.gives_up_at <= limit]
                return network.give_up(first_entered(due))
        for stream in network.streams:
            if stream.due <= limit:
                self.move_to(stream.due)
                stream.draw_next()
                return network.arrive(stream.queue, stream.kind)
        self.move_to(self.further_event_at)
        return network.rng.choices(network.events, self.event_rates)[0].happen()

    def end_period(self):
        network = self.network
        for queue in network.queues:
            queue.catch_up()
        self.periods_ended += 1
        self.period_ends_at = (self.periods_ended + 1) * network.period_length
        network.period = self.periods_ended % network.periods
        for queue in network.queues:
            queue.begin_period(network.period)
            queue.fill_servers()
        for stream in network.streams:
            stream.begin_period()

    def complete_event(self):
        network = self.network
        network.join_whole_jobs()
        if network.blocked:
            network.let_blocked_in()
        for queue in network.changed:
            queue.plan()
            if queue.length + sum(queue.outside) > MOST_CUSTOMERS:
                self.grew = True
        network.changed.clear()
        # Further events have no memory, so their one clock is drawn again after every change.
        self.further_event_at = math.inf
        if network.events:
            self.event_rates = [event.rate() for event in network.events]
            if total := sum(self.event_rates):
                self.further_event_at = network.now + network.rng.expovariate(total)


def first_entered(customers):
    return customers[0] if len(customers) == 1 else min(customers, key=lambda c: c.ticket)
