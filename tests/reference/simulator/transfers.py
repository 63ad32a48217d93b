"""Events that take or give several customers at once, and syncs. They know of one class only."""

from collections import Counter

from .events import COMMON_KEYS, Event


def room(queue):
    return queue.limits.capacity[0] - queue.length


class Transfer(Event):
    """Takes a customer for each entry of `origins`, and gives one to each entry of `to`."""

    def rate(self):
        all_there = all(queue.length >= self.origins.count(queue) for queue in self.origins)
        return self.rates[0] if all_there else 0.0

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
        if full and self.when_full[0] == "block":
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
        return [self.taken_customer()] if self.origin else []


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
        self.when_full = ["block"]

    def give(self, taken, full):
        """Closed customers have no identity that a sync could keep, so they are made afresh."""
        network = self.network
        reference = taken[0].job.reference
        for customer in taken:
            network.leave_network(customer, served=False)
        for queue in self.to:
            network.enter(network.new_customer(0, reference), queue)
