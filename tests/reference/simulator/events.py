"""The `[[event]]` tables that know of classes. Each has a `rate` at present, and can `happen`."""

from .admission import first_with_room, loses_batch, refusal
from .keys import by_class, check_keys, entry_or_last, repeated_names
from .network import Move

COMMON_KEYS = "type name rate origin to when_full"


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
        self.when_full = by_class(table.get("when_full"), network.classes)
        rate = table["rate"]
        if not self.origin and not isinstance(rate, dict):
            rate = {network.first_open_class: rate}
        self.rates = by_class(rate, network.classes, 0.0)

    def queues_of(self, key):
        return [self.network.queue_named[name] for name in repeated_names(self.table.get(key))]

    def leaves_network(self):
        return not self.to

    def rate(self):
        return sum(self.rates_of_customers() if self.origin else self.rates_of_classes())

    def rates_of_classes(self):
        """From outside."""
        length = self.to[0].length
        return [entry_or_last(r, length) if isinstance(r, list) else r for r in self.rates]

    def rates_of_customers(self):
        """Of those in service at the origin."""
        serving = self.origin.serving
        busy = sum(customer.share for customer in serving)
        return [self.rate_per_server(c, busy) * c.share if c.share else 0.0 for c in serving]

    def rate_per_server(self, customer, busy):
        if customer.job.reference and self.leaves_network():
            return 0.0
        rate = self.rates[customer.kind]
        if isinstance(rate, list):
            return entry_or_last(rate, self.origin.length - 1) / busy
        return rate

    def arriving_class(self):
        return self.network.rng.choices(range(len(self.rates)), self.rates_of_classes())[0]

    def taken_customer(self):
        return self.network.rng.choices(self.origin.serving, self.rates_of_customers())[0]


class Route(Event):
    def destination(self, kind):
        queue, _ = first_with_room(self.origin, [(queue, kind) for queue in self.to])
        return queue

    def happen(self):
        if self.origin is None:
            kind = self.arriving_class()
            self.network.arrive(self.destination(kind), kind)
            return
        customer = self.taken_customer()
        kind = customer.kind
        destinations = ((self.destination(kind), kind),) if self.to else ()
        self.network.try_move(customer, Move(destinations, self.when_full[kind]))


class Index(Route):
    keys = COMMON_KEYS + " weights index choices"

    def destination(self, kind):
        """If all are full, the customer is refused by the first."""
        candidates = self.to
        if "choices" in self.table:
            candidates = self.network.rng.choices(self.to, k=self.table["choices"])
        with_room = [queue for queue in candidates if not refusal(self.origin, queue, kind)]
        return min(with_room, key=self.index) if with_room else candidates[0]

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
    def rates_of_customers(self):
        """Of those in line."""
        line = self.origin.line
        return [0.0 if c.has_begun or c.job.reference else self.rates[c.kind] for c in line]

    def happen(self):
        customer = self.network.rng.choices(self.origin.line, self.rates_of_customers())[0]
        if not self.to:
            self.network.give_up(customer)
            return
        queue = self.destination(customer.kind)
        rule = refusal(self.origin, queue, customer.kind, self.when_full[customer.kind])
        # With no server to keep, one who may not move just goes on waiting.
        if rule not in ("block", "hold"):
            self.network.abandon_line(customer)
            self.network.deliver(customer, queue, customer.kind, rule)


class Negative(Event):
    def leaves_network(self):
        return True

    def happen(self):
        if self.origin:
            self.network.try_move(self.taken_customer(), Move(()))
            self.network.join_whole_jobs()
            self.network.let_blocked_in()
        queue = self.to[0]
        waiting = [c for c in queue.line if not c.job.reference]
        if removable := waiting or [c for c in queue.serving if not c.job.reference]:
            last = queue.served_last(removable)
            queue.remove(last, served=False)
            self.network.leave_network(last, served=False)
            queue.fill_servers()


class BatchArrival(Event):
    keys = COMMON_KEYS + " size"

    def happen(self):
        network, queue, size = self.network, self.to[0], self.table["size"]
        kind = self.arriving_class()
        is_lost = loses_batch(queue, kind, size)
        for _ in range(size):
            if is_lost:
                network.come_from_outside(queue, kind, "lose")
            else:
                network.arrive(queue, kind)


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
