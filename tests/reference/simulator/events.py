"""The `[[event]]` and `[[sync]]` tables. Each has a `rate` in the present state, and can `happen`.

Customers that an event creates are of the first class, since the manual gives events no classes.
"""

from collections import Counter

from .admission import refusal
from .keys import as_list, by_class, check_keys, entry_or_last, repeated_names
from .laws import coxian, phase_type
from .network import Move
from .routing import read_routers

COMMON_KEYS = "type name rate origin to when_full"


def room(queue):
    return queue.limits.capacity[0] - queue.length


class Event:
    """One that happens from outside, or to a customer in service at its one origin."""

    keys = COMMON_KEYS
    splits_or_merges = False

    def __init__(self, table, network):
        check_keys(table, self.keys, "an event")
        self.table = table
        self.network = network
        self.origins = self.queues_of("origin")
        self.origin = self.origins[0] if self.origins else None
        self.to = self.queues_of("to")
        self.given_rate = table["rate"]
        self.when_full = table.get("when_full", "lose")

    def queues_of(self, key):
        return [self.network.queue_named[name] for name in repeated_names(self.table.get(key))]

    def rate(self):
        rate, origin = self.given_rate, self.origin
        if origin is None:
            return entry_or_last(rate, self.to[0].length) if isinstance(rate, list) else rate
        if isinstance(rate, list):
            return entry_or_last(rate, origin.length - 1) if origin.serving else 0.0
        return rate * sum(customer.share for customer in origin.serving)

    def served_customer(self):
        serving = self.origin.serving
        return self.network.rng.choices(serving, [customer.share for customer in serving])[0]


class Route(Event):
    def candidates(self):
        return self.to

    def index(self, queue):
        return 0

    def destination(self, kind):
        """If all are full, the customer is refused by the first."""
        candidates = self.candidates()
        with_room = [queue for queue in candidates if not refusal(self.origin, queue, kind)]
        return min(with_room, key=self.index) if with_room else candidates[0]

    def happen(self):
        if self.origin is None:
            self.network.arrive(self.destination(0), 0)
            return
        customer = self.served_customer()
        destinations = ((self.destination(customer.kind), customer.kind),) if self.to else ()
        self.network.try_move(customer, Move(destinations, self.when_full))


class Index(Route):
    keys = COMMON_KEYS + " weights index choices"

    def candidates(self):
        if "choices" in self.table:
            return self.network.rng.choices(self.to, k=self.table["choices"])
        return self.to

    def index(self, queue):
        position = self.to.index(queue)
        index = queue.length
        if "weights" in self.table:
            index = (queue.length + 1) * self.table["weights"][position]
        if "index" in self.table:
            index = entry_or_last(self.table["index"][position], queue.length)
        # Indices that differ only by rounding tie.
        return float(f"{index:.9g}")


class Abandon(Route):
    def impatient(self):
        return [c for c in self.origin.line if not c.has_begun and not c.job.reference]

    def rate(self):
        return self.given_rate * len(self.impatient())

    def happen(self):
        customer = self.network.rng.choice(self.impatient())
        if not self.to:
            self.network.give_up(customer)
            return
        queue = self.destination(customer.kind)
        rule = refusal(self.origin, queue, customer.kind, self.when_full)
        # With no server to keep, one who may not move just goes on waiting.
        if rule not in ("block", "hold"):
            self.network.abandon_line(customer)
            self.network.deliver(customer, queue, customer.kind, rule)


class Negative(Event):
    def happen(self):
        if self.origin:
            self.network.try_move(self.served_customer(), Move(()))
        queue = self.to[0]
        if queue.length:
            last = max(queue.line + queue.serving, key=lambda customer: customer.ticket)
            queue.remove(last, served=False)
            self.network.leave_network(last, served=False)
            queue.fill_servers()


class Transfer(Event):
    """Takes a customer for each entry of `origins`, and gives one to each entry of `to`."""

    def rate(self):
        all_there = all(queue.length >= self.origins.count(queue) for queue in self.origins)
        return self.given_rate if all_there else 0.0

    def taken_customers(self):
        """Those in service go first, and then the head of the line."""
        return [
            customer
            for queue, count in Counter(self.origins).items()
            for customer in (queue.serving + queue.line)[:count]
        ]

    def happen(self):
        network = self.network
        taken = self.taken_customers()
        full = [q for q in self.to if room(q) + self.origins.count(q) < self.to.count(q)]
        for customer in taken:
            customer.queue.tallies[customer.kind].services += 1
        if not taken:
            network.tallies[0].arrivals += len(self.to)
        if full and self.when_full == "block":
            self.refuse(taken, full)
            return
        for customer in taken:
            customer.queue.last_move_elsewhere = network.now
            network.complete_visit(customer)
        self.give(taken, full)
        for queue in self.origins:
            queue.fill_servers()

    def refuse(self, taken, full):
        for customer in taken:
            customer.queue.tallies[customer.kind].repeats += 1
            customer.queue.last_repeat = self.network.now
        if not taken:
            self.network.tallies[0].lost += len(self.to)
            for queue in full:
                queue.tallies[0].lost += 1

    def give(self, taken, full):
        """Each customer is a job of its own here, so splitting adds jobs and merging ends some."""
        network = self.network
        kept = self.number_out(taken)
        for customer in taken[kept:]:
            network.leave_network(customer, served=False)
        going = taken[:kept] + [network.new_customer(0) for _ in range(kept - len(taken))]
        for position, customer in enumerate(going):
            if self.to:
                queue = self.to[position]
                network.deliver(customer, queue, customer.kind, "lose" if queue in full else None)
            else:
                network.leave_network(customer, served=True)

    def number_out(self, taken):
        return len(self.to) or 1


class Fork(Transfer):
    splits_or_merges = True

    def rate(self):
        return Event.rate(self)

    def taken_customers(self):
        return [self.served_customer()] if self.origin else []


class Join(Transfer):
    splits_or_merges = True


class Batch(Transfer):
    keys = COMMON_KEYS + " size"

    def __init__(self, table, network):
        super().__init__(table, network)
        self.origins *= table["size"]
        self.to *= table["size"]

    def number_out(self, taken):
        return self.table["size"]


class Sync(Transfer):
    keys = "name rate take give"
    splits_or_merges = True

    def __init__(self, table, network):
        super().__init__(table, network)
        self.origins = self.queues_of("take")
        self.to = self.queues_of("give")
        self.when_full = "block"

    def give(self, taken, full):
        """Closed customers have no identity that a sync could keep, so they are made afresh."""
        network = self.network
        reference = taken[0].job.reference
        for customer in taken:
            network.leave_network(customer, served=False)
        for queue in self.to:
            network.enter(network.new_customer(0, reference), queue)


class OwnService:
    """A queue's `service_rate`, where it competes with a `phase_service`."""

    splits_or_merges = False

    def __init__(self, queue, rates):
        self.queue, self.rates, self.routers = queue, rates, queue.routers

    def rates_of_customers(self):
        return [self.rates[customer.kind] * customer.share for customer in self.queue.serving]

    def rate(self):
        return sum(self.rates_of_customers())

    def happen(self):
        network = self.queue.network
        customer = network.rng.choices(self.queue.serving, self.rates_of_customers())[0]
        router = self.routers[customer.kind]
        network.try_move(customer, Move(router.choose(customer), router.when_full))


EVENTS = {
    "route": Route,
    "index": Index,
    "abandon": Abandon,
    "fork": Fork,
    "join": Join,
    "negative": Negative,
    "batch": Batch,
}


def add_event(table, network, queue_tables):
    if table["type"] == "phase_service":
        add_phase_service(table, network, queue_tables[table["origin"]])
    elif table["type"] in EVENTS:
        network.events.append(EVENTS[table["type"]](table, network))
    else:
        raise ValueError(f"unknown type of event: {table['type']}")


def add_phase_service(table, network, queue_table):
    """The event becomes the queue's service, and the queue's own rate becomes an event."""
    check_keys(table, COMMON_KEYS + " stages onward generator initial routes", "a phase_service")
    queue = network.queue_named[table["origin"]]
    if queue_table.get("service_rate"):
        rates = by_class(queue_table["service_rate"], network.classes, 0.0)
        network.events.append(OwnService(queue, rates))
    if "stages" in table:
        law = coxian(network.rng, table["stages"], table.get("onward"))
    else:
        law = phase_type(network.rng, table["generator"], table.get("initial"))
    queue.services = [law] * len(network.classes)
    queue.paces = [[table.get("rate", 1.0)]] * len(network.classes)
    queue.begin_period(0)
    routes = table.get("routes", as_list(table.get("to")))
    queue.routers = read_routers(table | {"routes": routes}, queue, network)
