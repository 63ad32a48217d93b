"""Whom a queue serves next, and how shared servers are divided."""

from collections import Counter

SHARING = {"processor-sharing", "random", "class-sharing"}
PREEMPTIVE = {"lifo-preemptive", "priority"}


def order_of_service(discipline, ranks, means, has_ranks):
    """A function of a customer. The one for whom it is least is served first."""
    # Means that differ only by rounding tie.
    means = [float(f"{mean:.9g}") for mean in means]
    orders = {
        "fifo": lambda c: (ranks[c.kind], c.ticket),
        "lifo": lambda c: (ranks[c.kind], -c.ticket),
        "random-order": lambda c: ranks[c.kind],
        "priority": lambda c: (ranks[c.kind] if has_ranks else c.kind, c.ticket),
        "shortest-mean-first": lambda c: (ranks[c.kind], means[c.kind], c.ticket),
        "longest-mean-first": lambda c: (ranks[c.kind], -means[c.kind], c.ticket),
    }
    orders["lifo-preemptive"] = orders["lifo"]
    orders["priority-nonpreemptive"] = orders["priority"]
    orders |= dict.fromkeys([*SHARING, "delay", "longest"], orders["fifo"])
    if discipline not in orders:
        raise ValueError(f"unknown discipline: {discipline}")
    return orders[discipline]


def shares_by_class(discipline, customers, servers, ranks, weights):
    """The share of one server that each customer of each class gets."""
    counts = Counter(customer.kind for customer in customers)
    claims = {
        kind: weights[kind] / (count if discipline == "class-sharing" else 1)
        for kind, count in counts.items()
    }
    shares = {}
    # Nobody gets more than one server. Taking the greatest claims first passes on their surplus.
    for kind in sorted(counts, key=lambda kind: (ranks[kind], -claims[kind])):
        rivals = [k for k in counts if k not in shares and ranks[k] == ranks[kind]]
        total = sum(claims[k] * counts[k] for k in rivals)
        shares[kind] = min(1.0, servers * claims[kind] / total) if servers > 1e-9 else 0.0
        servers -= shares[kind] * counts[kind]
    return shares
