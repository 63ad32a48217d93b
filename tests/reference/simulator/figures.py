"""From the tallies of the batches to the manual's metrics, with their standard errors."""

import math
from statistics import fmean

import numpy as np

CLASS_AXIS = 1


def ratio(top, bottom, hits):
    """The mean, error and hits of a ratio of totals. The first axis of each is the batch."""
    top, bottom, hits = np.broadcast_arrays(top, bottom, hits)
    batches = len(top)
    with np.errstate(divide="ignore", invalid="ignore"):
        total = np.where(bottom.sum(0) > 0, bottom.sum(0), np.nan)
        mean = top.sum(0) / total
        # The delta method: the ratio errs as the total of these residuals does.
        squares = ((top - mean * bottom) ** 2).sum(0)
        error = np.sqrt(squares * batches / np.float64(batches - 1)) / total
    return np.asarray(mean), np.asarray(error), np.asarray(hits.sum(0))


def share(part, whole):
    """A share near 1 is as poorly known as one near 0, so its hits are the rarer outcome's."""
    mean, error, hits = ratio(part, whole, part)
    return mean, error, np.asarray(np.minimum(hits, abs(whole.sum(0) - hits)))


def count_within(times, limit):
    """A fixed time that equals the limit is within it, however it was rounded."""
    limit *= 1 + 1e-6
    return sum(time <= limit for time in times)


class Batches:
    def __init__(self, tallies, duration):
        self.tallies = tallies
        self.duration = duration

    def of_queues(self, read):
        """An array [batch, class, queue]."""
        return np.array([[list(map(read, row)) for row in rows] for rows, _ in self.tallies])

    def of_classes(self, read):
        """An array [batch, class]."""
        return np.array([list(map(read, row)) for _, row in self.tallies])


def all_figures(batches, network, within):
    figures = figures_of(batches, network, within, by_class=False)
    by_class = figures_of(batches, network, within, by_class=True)
    figures |= {f"class_{name}": figure for name, figure in by_class.items()}
    figures["availability"] = availability(batches, network)
    undefined = []
    if any(event.splits_or_merges for event in network.events):
        undefined += ["system_response_time"]
    if network.groups > 1:
        undefined += ["visits", "residence_time", "system_length", "system_throughput"]
    for name in undefined + [f"class_{name}" for name in undefined]:
        mean, error, hits = figures[name]
        figures[name] = (np.full_like(mean, np.nan), np.full_like(error, np.nan), hits * 0)
    return figures


def availability(batches, network):
    servers = np.array([max(q.roster) if q.breakdowns else 1 for q in network.queues])
    whole = batches.duration * servers
    down = batches.of_queues(lambda t: t.down).sum(CLASS_AXIS)
    return ratio(whole - down, whole, batches.of_queues(lambda t: t.breakdowns).sum(CLASS_AXIS))


def figures_of(batches, network, within, by_class):
    def of_queues(read):
        values = batches.of_queues(read)
        return values if by_class else values.sum(CLASS_AXIS)

    def of_classes(read):
        values = batches.of_classes(read)
        return values if by_class else values.sum(CLASS_AXIS)

    def of_chains(read):
        """Classes that switch into one another share their jobs."""
        values = of_classes(read)
        if not by_class:
            return values
        return np.stack([values[:, chain].sum(CLASS_AXIS) for chain in network.chains], CLASS_AXIS)

    time = batches.duration
    entries = of_queues(lambda t: t.entries)
    returns = of_queues(lambda t: t.returns)
    lost = of_queues(lambda t: t.lost)
    completed = of_queues(lambda t: t.completed)
    abandoned = of_queues(lambda t: t.abandoned)
    departures = of_queues(lambda t: len(t.stays))
    time_stayed = of_queues(lambda t: sum(t.stays))
    waits = of_queues(lambda t: len(t.waits_served) + len(t.waits_unserved))
    delayed = waits - of_queues(lambda t: t.waits_served.count(0.0))
    time_waited = of_queues(lambda t: sum(t.waits_served) + sum(t.waits_unserved))
    finished = of_classes(lambda t: len(t.job_times))
    jobs = of_chains(lambda t: len(t.job_times))
    # With ample servers, utilisation is the mean number that are busy.
    servers = np.array([1 if math.inf in q.roster else fmean(q.roster) for q in network.queues])

    figures = {
        "queue_length": ratio(of_queues(lambda t: sum(t.length_by_period)), time, entries),
        "held_length": ratio(of_queues(lambda t: t.held), time, of_queues(lambda t: t.holds)),
        "outside_length": ratio(
            of_queues(lambda t: t.outside), time, of_queues(lambda t: t.sent_outside)
        ),
        "utilisation": ratio(of_queues(lambda t: t.busy), time * servers, entries),
        "throughput": ratio(completed, time, completed),
        "response_time": ratio(time_stayed, departures, departures),
        "waiting_time": ratio(time_waited, waits, delayed),
        "wait_probability": share(delayed, waits),
        "arrival_rate": ratio(entries + lost, time, entries + lost),
        "loss_rate": ratio(lost, time, lost),
        "loss_probability": share(lost, lost + entries - returns),
        "blocking_probability": share(
            of_queues(lambda t: t.repeats + t.holds), of_queues(lambda t: t.services)
        ),
        "abandonment_rate": ratio(abandoned, time, abandoned),
        "abandonment_probability": share(abandoned, departures),
        "visits": ratio(entries, jobs[..., None], np.minimum(entries, jobs[..., None])),
        "residence_time": ratio(
            time_stayed, jobs[..., None], np.minimum(departures, jobs[..., None])
        ),
        "network_loss": share(of_classes(lambda t: t.lost), of_classes(lambda t: t.arrivals)),
        "system_length": ratio(of_classes(lambda t: t.jobs), time, entries.sum(-1)),
        "system_throughput": ratio(finished, time, finished),
        "system_response_time": ratio(of_chains(lambda t: sum(t.job_times)), jobs, jobs),
    }
    if within is not None:
        in_time = of_queues(lambda t: count_within(t.waits_served, within))
        figures["service_level"] = share(in_time, waits)
    if network.period_length:
        lengths = of_queues(lambda t: t.length_by_period).swapaxes(-1, -2)
        hits = entries[..., None, :] // network.periods
        figures["period_queue_length"] = ratio(lengths, time / network.periods, hits)
    return figures


def share_within(batches, name, queue, limit):
    if name == "system_response_time":
        count = batches.of_classes(lambda t: count_within(t.job_times, limit))
        total = batches.of_classes(lambda t: len(t.job_times))
    else:
        times = {
            "waiting_time": lambda t: t.waits_served + t.waits_unserved,
            "response_time": lambda t: t.stays,
        }[name]
        count = batches.of_queues(lambda t: count_within(times(t), limit))[..., queue]
        total = batches.of_queues(lambda t: len(times(t)))[..., queue]
    return share(count.sum(CLASS_AXIS), total.sum(CLASS_AXIS))
