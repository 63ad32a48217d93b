"""How customers move between queues: the three steps of "Events at the same instant"."""

import itertools
from collections import deque, namedtuple

from .admission import fork_refusal, refusal
from .customers import Customer, Job
from .tallies import ClassTally, QueueTally

# What a served customer asks for. `destinations` are pairs of a queue and a class.
Move = namedtuple("Move", "destinations when_full forking", defaults=[None, False])
Blocked = namedtuple("Blocked", "ticket since customer")


class Network:
    """The state of a run. `reading.read_network` fills in the model."""

    def __init__(self, classes, rng):
        self.classes = classes
        self.rng = rng
        self.queues = []
        self.queue_named = {}
        self.streams = []
        self.events = []
        self.breakdowns = []
        self.first_open_class = None
        self.chains = []  # for each class, the classes that it switches with, itself included
        self.groups = 1
        self.periods = 1
        self.period_length = None

        self.now = 0.0
        self.rounding = 0.0  # times closer than this are one instant
        self.period = 0
        self.tickets = itertools.count()
        self.changed = {}  # the queues to plan anew; a dict, since a set's order is not repeatable
        # Lines of those who are held or wait outside. All in one line need the same room.
        self.blocked = {}
        self.whole_jobs = []
        self.jobs = [0] * len(classes)
        self.jobs_counted_to = 0.0
        self.tallies = []

    def begin_batch(self):
        """Returns the tallies that it will fill: by class and queue, and by class."""
        for queue in self.queues:
            queue.catch_up()
            queue.tallies = [QueueTally(self.periods) for _ in self.classes]
        self.count_jobs(0, 0)
        self.tallies = [ClassTally() for _ in self.classes]
        return list(zip(*(queue.tallies for queue in self.queues), strict=True)), self.tallies

    # Jobs

    def count_jobs(self, kind, change):
        elapsed = self.now - self.jobs_counted_to
        self.jobs_counted_to = self.now
        for other, tally in enumerate(self.tallies):
            tally.jobs += elapsed * self.jobs[other]
        self.jobs[kind] += change

    def new_customer(self, kind, reference=None):
        self.count_jobs(kind, +1)
        return Customer(Job(kind, self.now, reference), kind)

    def switch_class(self, customer, kind):
        customer.kind = kind
        job = customer.job
        # A job in several copies keeps the class in which it was forked.
        if job.kind != kind and job.copies == 1:
            self.count_jobs(job.kind, -1)
            self.count_jobs(kind, +1)
            job.kind = kind

    def leave_network(self, customer, served):
        """A job ends with its last copy, and is served if that copy is."""
        job = customer.job
        job.copies -= 1
        if not job.copies:
            self.count_jobs(job.kind, -1)
            if served:
                self.tallies[customer.kind].job_times.append(self.now - job.began)
        elif len(job.copies_at_join) == job.copies:
            self.whole_jobs.append(job)

    # Coming to a queue

    def arrive(self, queue, kind):
        """An arrival from outside. One who baulks is counted nowhere."""
        joining = queue.joining[kind]
        if joining and self.rng.random() >= joining[min(queue.length, len(joining) - 1)]:
            return
        # It has no server to keep, and no service to repeat.
        rule = refusal(None, queue, kind)
        self.come_from_outside(queue, kind, {"hold": "wait", "block": "lose"}.get(rule, rule))

    def come_from_outside(self, queue, kind, rule):
        self.tallies[kind].arrivals += 1
        self.deliver(self.new_customer(kind), queue, kind, rule)

    def deliver(self, customer, queue, kind, rule=None):
        """A customer who is in no queue enters this one, unless it was refused with a `rule`."""
        self.switch_class(customer, kind)
        if rule is None:
            self.enter(customer, queue)
        elif rule == "lose":
            queue.tallies[kind].lost += 1
            self.tallies[kind].lost += 1
            self.leave_network(customer, served=False)
        else:
            queue.catch_up()
            queue.outside[kind] += 1
            queue.tallies[kind].sent_outside += 1
            self.add_blocked(customer, Move(((queue, kind),)))

    def enter(self, customer, queue):
        queue.count_in(customer)
        job = customer.job
        if queue.is_join and job.copies > 1:
            job.copies_at_join.append(customer)
            if len(job.copies_at_join) == job.copies:
                self.whole_jobs.append(job)
        else:
            queue.join_line(customer)

    def join_whole_jobs(self):
        while self.whole_jobs:
            job = self.whole_jobs.pop(0)
            *others, last = job.copies_at_join
            if any(other.queue is not last.queue for other in others):
                continue  # they wait at different joins, for ever
            for other in others:
                last.queue.count_out(other)
            job.copies, job.copies_at_join = 1, []
            self.switch_class(last, last.kind)
            last.queue.catch_up()
            last.queue.join_line(last)

    # Leaving a queue

    def end_service(self, customer):
        queue = customer.queue
        queue.catch_up()
        if not customer.follows_batch:
            queue.followers = min(queue.batch - 1, len(queue.line))
        router = queue.routers[customer.kind]
        move = Move(router.choose(customer), router.when_full, router.routing == "fork")
        if self.try_move(customer, move) == "block":
            queue.repeat_service(customer)

    def try_move(self, customer, move):
        """Send a served customer on. Returns the rule that stopped it, if any."""
        origin = customer.queue
        origin.catch_up()
        tally = origin.tallies[customer.kind]
        tally.services += 1
        rule = self.refusal_of(customer, move)
        if rule == "block":
            tally.repeats += 1
            origin.last_repeat = self.now
        elif rule == "hold":
            tally.holds += 1
            origin.hold(customer)
            self.add_blocked(customer, move)
        else:
            self.move_on(customer, move, rule)
        return rule

    def refusal_of(self, customer, move):
        if not move.destinations:
            return None
        closed = customer.job.reference is not None
        if move.forking:
            return fork_refusal(customer.queue, move.destinations, move.when_full, closed)
        queue, kind = move.destinations[0]
        return refusal(customer.queue, queue, kind, move.when_full, closed)

    def complete_visit(self, customer):
        origin, job = customer.queue, customer.job
        origin.remove(customer, served=True)
        if job.reference is origin:
            self.tallies[customer.kind].job_times.append(self.now - job.began)
            job.began = self.now

    def move_on(self, customer, move, rule=None):
        """Steps 1 and 2."""
        origin = customer.queue
        self.complete_visit(customer)
        if not move.destinations:
            self.leave_network(customer, served=True)
        elif not move.forking:
            queue, kind = move.destinations[0]
            queue.tallies[kind].returns += queue is origin
            self.deliver(customer, *move.destinations[0], rule)
        origin.fill_servers()
        if move.forking and move.destinations:
            self.send_copies(customer.job, origin, move)
        self.join_whole_jobs()
        if not move.destinations or move.destinations[0][0] is not origin:
            origin.last_move_elsewhere = self.now

    def send_copies(self, job, origin, move):
        job.copies += len(move.destinations) - 1
        closed = job.reference is not None
        for queue, kind in move.destinations:
            rule = refusal(origin, queue, kind, move.when_full, closed, forking=True)
            self.deliver(Customer(job, kind), queue, kind, rule)

    def give_up(self, customer):
        self.abandon_line(customer)
        self.leave_network(customer, served=False)

    def abandon_line(self, customer):
        queue = customer.queue
        queue.remove(customer, served=False)
        queue.tallies[customer.kind].abandoned += 1

    # Those who are held or wait outside

    def add_blocked(self, customer, move):
        line = self.blocked.setdefault((customer.queue, move), deque())
        line.append(Blocked(next(self.tickets), self.now, customer))

    def let_blocked_in(self):
        """Step 3. Each who moves may make room for one who was passed over, so look afresh."""
        while fitting := [
            (line[0].ticket, origin, move)
            for (origin, move), line in self.blocked.items()
            if self.refusal_of(line[0].customer, move) is None
        ]:
            _, origin, move = min(fitting)
            customer = self.blocked[origin, move].popleft().customer
            if not self.blocked[origin, move]:
                del self.blocked[origin, move]
            if origin:
                self.move_on(customer, move)
            else:
                queue, kind = move.destinations[0]
                queue.catch_up()
                queue.outside[kind] -= 1
                self.enter(customer, queue)
                self.join_whole_jobs()
