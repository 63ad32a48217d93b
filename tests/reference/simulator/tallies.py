"""What is counted during one batch."""


class QueueTally:
    """Of one class at one queue."""

    def __init__(self, periods):
        # Integrals over time.
        self.length_by_period = [0.0] * periods
        self.busy = 0.0
        self.held = 0.0
        self.outside = 0.0
        # Those who come.
        self.returns = 0
        self.lost = 0
        self.sent_outside = 0
        self.entries = 0
        # Those who go.
        self.services = 0
        self.repeats = 0
        self.holds = 0
        self.completed = 0
        self.abandoned = 0
        # Of the servers, which have no class. The first class's tally keeps them.
        self.down = 0.0  # an integral over time
        self.breakdowns = 0
        # The times of single customers.
        self.waits_served = []
        self.waits_unserved = []
        self.stays = []


class ClassTally:
    """Of one class in the whole network."""

    def __init__(self):
        self.jobs = 0.0  # an integral over time
        self.arrivals = 0
        self.lost = 0
        self.job_times = []
