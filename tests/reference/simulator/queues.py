"""One queue: its line, its servers and the progress of its services."""

import math
from statistics import fmean

from .admission import Limits
from .breakdowns import Breakdowns
from .disciplines import PREEMPTIVE, SHARING, order_of_service, shares_by_class
from .keys import as_list, by_class, check_keys, entry_in_cycle, entry_or_last
from .laws import Law, exponential, is_law, read_law

QUEUE_KEYS = """name capacity class_capacity if_full when_full arrival_rate arrivals joining
    service_rate service patience servers server_speeds speeds batch discipline ranks weights
    routes routing join breakdown"""


class Queue:
    """Call `catch_up` before any change. The clock calls `plan` once the event is complete."""

    def __init__(self, table, network, default_discipline):
        check_keys(table, QUEUE_KEYS, "a queue")
        classes = network.classes
        self.network = network
        self.name = table["name"]
        self.limits = Limits(table, classes)
        self.regions = []
        self.routers = []
        self.is_join = table.get("join", False)
        self.joining = by_class(table.get("joining"), classes)
        self.patience = [
            law and read_law(law, network.rng)
            for law in by_class(table.get("patience"), classes, None, is_law)
        ]
        self.read_services(table)
        self.read_discipline(table, default_discipline)
        self.read_servers(table)
        self.breakdowns = Breakdowns(table["breakdown"], self) if "breakdown" in table else None

        self.line = []
        self.serving = []
        self.held = []
        self.length = 0  # those three, and the copies that wait for the rest of their job
        self.counts = [0] * len(classes)
        self.outside = [0] * len(classes)
        self.followers = 0  # how many may still leave with the last full service
        self.tallies = []
        self.caught_up_to = 0.0
        self.next_end = self.next_give_up = math.inf
        self.last_departure = self.last_move_elsewhere = self.last_repeat = 0.0

    def read_services(self, table):
        """A scheduled rate is a `pace`, at which an exponential work of mean 1 is done."""
        classes, rng = self.network.classes, self.network.rng
        laws = by_class(table.get("service"), classes, None, is_law)
        rates = by_class(table.get("service_rate"), classes)
        self.services, self.paces = [], []
        for law, rate in zip(laws, rates, strict=True):
            self.paces.append(rate if isinstance(rate, list) else [1.0])
            if isinstance(rate, list):
                mean = exponential(rng, rate=fmean(rate)).mean
                self.services.append(Law(exponential(rng, rate=1.0).draw, mean))
            else:
                self.services.append(
                    read_law(law, rng) if law else exponential(rng, rate=rate or 0)
                )

    def read_discipline(self, table, default):
        self.discipline = table.get("discipline", default)
        self.shares_servers = self.discipline in SHARING
        self.ranks = by_class(table.get("ranks"), self.network.classes, math.inf)
        self.weights = by_class(table.get("weights"), self.network.classes, 1.0)
        means = [service.mean for service in self.services]
        self.order = order_of_service(self.discipline, self.ranks, means, "ranks" in table)
        self.batch = table.get("batch", 1)

    def read_servers(self, table):
        self.speeds = table.get("speeds", [1.0])
        self.idle_speeds = sorted(table.get("server_speeds", []))
        self.has_unequal_servers = bool(self.idle_speeds)
        if self.has_unequal_servers and self.shares_servers:
            raise ValueError("the manual does not say how unequal servers are shared")
        servers = table.get("servers", len(self.idle_speeds) or 1)
        if servers == "inf" or self.discipline == "delay":
            servers = math.inf
        self.roster = as_list(servers)
        self.begin_period(0)

    def begin_period(self, period):
        self.on_duty = entry_in_cycle(self.roster, period)
        self.pace = [entry_in_cycle(paces, period) for paces in self.paces]

    def servers_up(self):
        """Of those on duty."""
        return sum(self.breakdowns.is_up[: self.on_duty]) if self.breakdowns else self.on_duty

    def servers_for_service(self):
        """A held customer keeps a server, but that may be one which is down."""
        return min(self.servers_up(), self.on_duty - len(self.held))

    def catch_up(self):
        """Do the work, and add up the lengths, of the time since the last change."""
        network = self.network
        network.changed[self] = True
        elapsed = network.now - self.caught_up_to
        if not elapsed:
            return
        self.caught_up_to = network.now
        tallies = self.tallies
        for kind, tally in enumerate(tallies):
            tally.length_by_period[network.period] += elapsed * self.counts[kind]
            tally.outside += elapsed * self.outside[kind]
        if self.breakdowns:
            tallies[0].down += elapsed * self.breakdowns.is_up.count(False)
        for customer in self.held:
            tallies[customer.kind].held += elapsed
        for customer in self.serving:
            tallies[customer.kind].busy += elapsed * customer.share
            if customer.ends_at <= network.now + network.rounding:
                customer.work = 0.0
            else:
                customer.work -= elapsed * customer.speed

    def plan(self):
        """Set each service's speed, and find the next end of a service and of a patience."""
        now = self.caught_up_to
        shares = None
        if self.shares_servers and self.serving:
            servers = self.servers_for_service()
            shares = shares_by_class(
                self.discipline, self.serving, servers, self.ranks, self.weights
            )
        speed = entry_or_last(self.speeds, self.length - 1)
        self.next_end = self.next_give_up = math.inf
        for customer in self.serving:
            customer.share = shares[customer.kind] if shares else 1.0
            pace = self.pace[customer.kind]
            customer.speed = customer.share * speed * customer.server_speed * pace
            if customer.speed:
                customer.ends_at = now + customer.work / customer.speed
            else:
                customer.ends_at = math.inf if customer.work else now
            if customer.ends_at < self.next_end:
                self.next_end = customer.ends_at
        if self.line and any(self.patience):
            self.next_give_up = min(customer.gives_up_at for customer in self.line)

    def work_per_server(self, asking):
        self.catch_up()
        left = sum(
            customer.work / self.pace[customer.kind] if self.pace[customer.kind] else math.inf
            for customer in self.line + self.serving
            if customer is not asking
        )
        return left / max(1, self.on_duty) if self.on_duty < math.inf else 0.0

    def count_in(self, customer):
        self.catch_up()
        customer.queue = self
        self.length += 1
        self.counts[customer.kind] += 1

    def count_out(self, customer):
        self.catch_up()
        customer.queue = None
        self.length -= 1
        self.counts[customer.kind] -= 1

    def join_line(self, customer):
        network, kind = self.network, customer.kind
        # The work is drawn on entry, since least-work routing looks at that of those who wait.
        customer.begin_visit(network.now, next(network.tickets), self.services[kind].draw())
        if self.patience[kind] and not customer.job.reference:
            customer.gives_up_at = network.now + self.patience[kind].draw()
        self.tallies[kind].entries += 1
        self.line.append(customer)
        self.fill_servers()
        if self.discipline in PREEMPTIVE and self.serving and not customer.has_begun:
            last = max(self.serving, key=self.order)
            if self.order(customer) < self.order(last):
                self.interrupt(last)
                self.start(customer)

    def fill_servers(self):
        if self.discipline == "longest":
            self.serve_longest_class()
            return
        while self.line and (self.shares_servers or len(self.serving) < self.servers_for_service()):
            customer = self.pick(min, self.line)
            if self.followers:
                self.followers -= 1
                customer.follows_batch = True
                customer.work = 0.0
            self.start(customer)

    def place_in_line(self, customer):
        return customer.broken_off, self.order(customer)

    def pick(self, extreme, customers):
        """With `min` the one who would be served first, and with `max` the last."""
        customer = extreme(customers, key=self.place_in_line)
        if self.discipline != "random-order":
            return customer
        place = self.place_in_line(customer)
        return self.network.rng.choice([c for c in customers if self.place_in_line(c) == place])

    def served_last(self, customers):
        if self.shares_servers:
            return max(customers, key=lambda customer: customer.ticket)
        return self.pick(max, customers)

    def lose_server(self):
        """One that is on duty has broken down."""
        if self.shares_servers or len(self.serving) <= self.servers_up():
            return
        if self.discipline in PREEMPTIVE:
            customer = self.served_last(self.serving)
        else:
            customer = self.network.rng.choice(self.serving)
            customer.broken_off = next(self.network.tickets)
        self.interrupt(customer)

    def serve_longest_class(self):
        longest = self.counts.index(max(self.counts))
        for customer in [c for c in self.serving if c.kind != longest]:
            self.interrupt(customer)
        for customer in sorted((c for c in self.line if c.kind == longest), key=self.order):
            if len(self.serving) + len(self.held) < self.on_duty:
                self.start(customer)

    def start(self, customer):
        self.line.remove(customer)
        self.serving.append(customer)
        customer.broken_off = math.inf
        if self.has_unequal_servers:
            customer.server_speed = self.idle_speeds.pop()
        self.end_wait(customer, served=True)

    def end_wait(self, customer, served):
        if not customer.has_begun:
            customer.has_begun = True
            customer.gives_up_at = math.inf
            tally = self.tallies[customer.kind]
            waits = tally.waits_served if served else tally.waits_unserved
            waits.append(self.network.now - customer.entered)

    def interrupt(self, customer):
        self.serving.remove(customer)
        self.free_server(customer)
        self.line.append(customer)

    def free_server(self, customer):
        if self.has_unequal_servers:
            self.idle_speeds = sorted([*self.idle_speeds, customer.server_speed])

    def repeat_service(self, customer):
        customer.work = self.services[customer.kind].draw()
        customer.follows_batch = False
        self.followers = 0

    def hold(self, customer):
        self.serving.remove(customer)
        self.held.append(customer)
        if self.breakdowns:
            self.fill_servers()

    def remove(self, customer, served):
        """End a visit. The server stays free until `fill_servers`, as a self-loop comes first."""
        self.count_out(customer)
        if customer in self.line:
            self.line.remove(customer)
            self.end_wait(customer, served)
            self.followers = min(self.followers, len(self.line))
        else:
            (self.held if customer in self.held else self.serving).remove(customer)
            self.free_server(customer)
        tally = self.tallies[customer.kind]
        tally.stays.append(self.network.now - customer.entered)
        tally.completed += served
        self.last_departure = self.network.now
