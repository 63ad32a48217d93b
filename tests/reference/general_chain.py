"""The chain of docs/classes-and-laws.md, for Erlang services and queues that all have capacities.

A queue is a tuple of customers in order of arrival. A customer is its class, its phase (None until
its service begins), whether it has a server, and whether it is held. Held customers are also listed
apart, oldest first, each with its queue, its class and where it is going.
"""

import random
from collections import defaultdict

import numpy as np

from tests.reference.stationary import ratio, stationary_law


def of(queue, key, kind, default=None):
    value = queue.get(key, default)
    return value.get(kind, default) if isinstance(value, dict) else value


class GeneralChain:
    def __init__(self, table):
        self.queues, self.kinds = table["queue"], table["classes"]
        self.names, self.customers = [q["name"] for q in self.queues], table.get("customers", {})

    def seated(self, at, line):
        """The line once every server has been given to whoever the discipline says."""
        rule, line = self.queues[at]["discipline"], list(line)
        free = len(line) if rule == "processor-sharing" else self.queues[at]["servers"]
        if rule == "priority":
            line = [(kind, phase, held, held) for kind, phase, _, held in line]
        free -= sum(seat for _, _, seat, _ in line)
        waiting = [i for i, customer in enumerate(line) if not customer[2]]
        if rule.startswith("priority"):
            waiting.sort(key=lambda i: self.kinds.index(line[i][0]))
        for i in (waiting[::-1] if rule == "lifo" else waiting)[:free]:
            line[i] = (line[i][0], line[i][1] or 0, True, False)
        return tuple(line)

    def fits(self, lines, at, kind):
        return len(lines[at]) < of(self.queues[at], "capacity", kind)

    def enter(self, lines, at, kind):
        lines[at] = self.seated(at, (*lines[at], (kind, None, False, False)))

    def released(self, lines, held, counted):
        for i, (at, kind, to, new) in enumerate(held):
            if self.fits(lines, to, new):
                line = list(lines[at])
                line.remove((kind, 0, True, True))
                lines[at] = self.seated(at, line)
                self.enter(lines, to, new)
                counted += [("completed", at, kind), ("entered", to, new)]
                return self.released(lines, held[:i] + held[i + 1 :], counted)
        return (tuple(lines), held), counted

    def moves(self, state):
        lines, held = state
        for at, queue in enumerate(self.queues):
            for kind, rate in queue.get("arrival_rate", {}).items():
                after, fits = list(lines), self.fits(lines, at, kind)
                if fits:
                    self.enter(after, at, kind)
                yield rate, (tuple(after), held), [("entered" if fits else "lost", at, kind)]
            working = sum(seat and not done for _, _, seat, done in lines[at])
            servers = max(queue["servers"] - sum(done for *_, done in lines[at]), 0)
            for i, (kind, phase, seat, done) in enumerate(lines[at]):
                if phase is None and "patience" in queue and kind not in self.customers:
                    after = [*lines[:at], lines[at][:i] + lines[at][i + 1 :], *lines[at + 1 :]]
                    gone = self.released(after, held, [("abandoned", at, kind)])
                    yield 1 / queue["patience"]["mean"], *gone
                if seat and not done:
                    law, speeds = queue["service"][kind], queue.get("speeds", [1])
                    rate = law["phases"] / law["mean"] * min(1, servers / working)
                    rate *= speeds[min(len(lines[at]), len(speeds)) - 1]
                    for chance, *outcome in self.phase_ends(state, at, i, law["phases"]):
                        yield rate * chance, *outcome

    def phase_ends(self, state, at, i, phases):
        (lines, held), (kind, phase, _, _) = state, state[0][at][i]

        def changed(*customer):
            return [*lines[:at], (*lines[at][:i], *customer, *lines[at][i + 1 :]), *lines[at + 1 :]]

        if phase + 1 < phases:
            yield 1, (tuple(changed((kind, phase + 1, True, False))), held), []
            return
        routes = self.queues[at]["routes"][kind]
        for name, chance in [*routes.items(), (None, 1 - sum(routes.values()))]:
            after, counted = changed(), [("completed", at, kind)]
            after[at] = self.seated(at, after[at])
            if name:
                to, new = self.names.index(name[0]), name[2:] or kind
                rule = self.queues[at].get("when_full", "lose")
                rule = "block" if rule == "lose" and kind in self.customers else rule
                if self.fits(lines, to, new):
                    self.enter(after, to, new)
                    counted.append(("entered", to, new))
                elif rule == "lose":
                    counted.append(("lost", to, new))
                else:
                    waits = ((at, kind, to, new),) * (rule == "hold")
                    yield chance, (tuple(changed((kind, 0, True, bool(waits)))), held + waits), []
                    continue
            yield chance, *self.released(after, held, counted)

    def solve(self):
        """The law of the counts, and the metrics by class."""
        lines = [()] * len(self.queues)
        for kind, count in self.customers.items():
            for _ in range(count):
                self.enter(lines, 0, kind)
        states, listed = [(tuple(lines), ())], []
        rows = {states[0]: 0}
        for row, state in enumerate(states):
            for rate, after, counted in self.moves(state):
                if rate > 0:
                    states += [after] * (after not in rows)
                    listed.append((row, rows.setdefault(after, len(rows)), rate, counted))
        rates, means = (
            np.zeros((len(states),) * 2),
            defaultdict(lambda: np.zeros((len(lines), len(self.kinds)))),
        )
        for row, to, rate, _ in listed:
            rates[row, to] += rate
        law, by_counts = stationary_law(rates), defaultdict(float)
        for row, _, rate, counted in listed:
            for name, at, kind in counted:
                means[name][at, self.kinds.index(kind)] += law[row] * rate
        for chance, (lines, _) in zip(law, states, strict=True):
            counts = [
                sum(each[0] == kind for each in line) for line in lines for kind in self.kinds
            ]
            fresh = [
                sum(each[:2] == (kind, None) for each in line)
                for line in lines
                for kind in self.kinds
            ]
            by_counts[tuple(counts)] += chance
            means["present"] += chance * np.reshape(counts, (len(lines), -1))
            means["waiting"] += chance * np.reshape(fresh, (len(lines), -1))
        return by_counts, {
            "class_queue_length": means["present"],
            "class_throughput": means["completed"],
            "class_loss_probability": ratio(means["lost"], means["lost"] + means["entered"]),
            "class_waiting_time": ratio(means["waiting"], means["entered"]),
        }


def general_file(seed):
    """Two small queues and two classes. The seed also picks the first queue's discipline."""
    rng = random.Random(seed)
    rules = ["fifo", "lifo", "processor-sharing", "priority", "priority-nonpreemptive"]
    queues, mixed = [], seed % 3 == 2
    for name, rule in zip("ab", [rules[seed % 5], rng.choice(rules)], strict=True):
        queue = {"name": name, "discipline": rule, "servers": rng.choice([1, 1, 2])}
        queue["capacity"] = rng.choice([2, 3, {"x": 3, "y": 2}] if name == "a" else [1, 2])
        queue["service"] = {
            kind: {"law": "erlang", "mean": rng.choice([0.5, 1.0, 1.7]), "phases": phases}
            for kind, phases in zip("xy", [1, rng.choice([1, 2])], strict=True)
        }
        if rng.random() < 0.3:
            queue["speeds"] = [1.0, 1.5]
        if rng.random() < 0.3:
            queue["patience"] = {"law": "exponential", "mean": 2.0}
        queues.append(queue)
    queues[0] |= {
        "arrival_rate": {"x": 0.6},
        "when_full": "hold" if seed % 2 and not mixed else rng.choice(["lose", "block"]),
    }
    queues[0]["routes"] = {"x": {"b": 0.5} | ({} if mixed else {"b/y": 0.25}), "y": {"b": 1.0}}
    queues[1]["routes"] = {"x": {}, "y": {"a": 1.0} if mixed else {"a/x": 0.25}}
    if not mixed:
        queues[0]["arrival_rate"]["y"] = 0.4
    table = {"kind": "open_network", "classes": ["x", "y"], "queue": queues}
    return table | ({"customers": {"y": 1}} if mixed else {})
