"""Jobs, and the customers that carry them. Classes are numbers, called `kind` throughout."""

import math


class Job:
    """What enters the network and leaves it. Between a fork and a join it is several customers."""

    def __init__(self, kind, now, reference=None):
        self.kind = kind
        self.began = now
        self.reference = reference  # the queue where a closed job ends its cycles
        self.copies = 1
        self.copies_at_join = []


class Customer:
    def __init__(self, job, kind):
        self.job = job
        self.kind = kind
        self.queue = None

    def begin_visit(self, now, ticket, work):
        self.entered = now
        self.ticket = ticket  # the order of entry, which times cannot tell within an instant
        self.work = work  # the service time left, at speed 1
        self.has_begun = False
        self.broken_off = math.inf  # a ticket, while it waits after a breakdown
        self.gives_up_at = math.inf
        self.follows_batch = False
        self.server_speed = 1.0
        self.share = 0.0  # of one server
        self.speed = 0.0
        self.ends_at = math.inf
