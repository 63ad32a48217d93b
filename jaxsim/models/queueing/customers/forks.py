"""Forks and joins. A job that forks keeps its record, and sends one copy in each step.

Once every copy has come to a join or has left, the job goes on from that join, and the copies that
waited there are dissolved. A copy may itself fork.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import Flag, take
from jaxsim.models.queueing.customers.context import NEVER, StepContext
from jaxsim.models.queueing.customers.queues import picked
from jaxsim.models.queueing.customers.records import JOB_ENDED
from jaxsim.models.queueing.customers.tables import FORKED, JOINED, STARTING
from jaxsim.models.queueing.spec.parts import OUTSIDE, ROUTINGS

# In place of a join, for a job whose last copy was lost or gave up.
_LOST = -2


class NoForking:
    """
    Attributes:
        is_served: Whether the customer has been served at a fork.
        begins: Whether it then becomes a forked job, since its copies fit.
        sends: Whether such a job sends a copy.
        moves: Whether it does that, or goes on itself.
        dissolves: Whether a copy's record is freed.
        is_whole: Whether the customer who moves is no copy.
    """

    is_served: Flag = NEVER
    begins: Flag = NEVER
    sends: Flag = NEVER
    moves: Flag = NEVER
    dissolves: Flag = NEVER
    is_whole: Flag = ~NEVER

    def target(self, usual: Array, stored: Array) -> Array:
        return usual

    def rule(self, usual: Array) -> Array:
        """What the customer does for lack of room."""
        return usual

    def awaited(self, usual: Array) -> Array:
        """What a blocked customer waits for, as an entry of `Queues.unblocked`'s table."""
        return usual

    def joins(self, admitted: Array, target: Array) -> Flag:
        """Whether a copy comes to a join."""
        return NEVER

    def finish(
        self, mover: Array, target: Array, kept: Array, joins: Flag, exits: Array, ends: Array
    ) -> None:
        """Once the `mover` has its new record, which is `kept` unless it `ends`."""


class Forking(NoForking):
    def __init__(self, step: StepContext, finishes: Array, released: Flag, arrives: Flag) -> None:
        self.step, records, slot = step, step.run.records, step.slot
        at_a_fork = take(step.tables.routing, step.place) == ROUTINGS.index("fork")
        if "taking_events" in step.flags:  # one whom an event took, and that was held, is no fork's
            released &= take(records.target, slot) >= step.features.first_fork
        self.is_served = self.begins = (finishes | released) & at_a_fork
        if "gated_forks" in step.flags:
            self.begins &= take(step.now.copies_fit.all(axis=1), step.place)
        self.moves, self.dissolves = step.status == FORKED, step.status == JOINED
        self.unsent = take(records.unsent, slot)
        self.sends, self.is_new = (
            self.moves & (self.unsent > 0),
            arrives | (step.status == STARTING),
        )
        self.resumes = self.moves & ~self.sends
        self.parent = jnp.where(
            self.sends, slot, jnp.where(self.is_new, -1, take(records.parent, slot))
        )
        self.is_whole = self.parent < 0

    def target(self, usual: Array, stored: Array) -> Array:
        tables, place = self.step.tables, self.step.place
        sent = jnp.where(self.sends, take(tables.target_count, place) - self.unsent, 0)
        branch = take(tables.targets, place * tables.targets.shape[1] + sent)
        return jnp.where(self.sends, branch, jnp.where(self.resumes, stored, usual))

    def rule(self, usual: Array) -> Array:
        if "gated_forks" not in self.step.flags:
            return usual
        own = take(self.step.tables.fork_rule, self.step.place)
        return jnp.where(self.is_served & ~self.begins, own, usual)

    def awaited(self, usual: Array) -> Array:
        return jnp.where(self.is_served, self.step.features.first_fork + self.step.place, usual)

    def joins(self, admitted: Array, target: Array) -> Flag:
        is_join = take(self.step.tables.join, target // self.step.features.classes) > 0
        return admitted & is_join & ~self.is_whole & ~self.resumes

    def finish(
        self, mover: Array, target: Array, kept: Array, joins: Flag, exits: Array, ends: Array
    ) -> None:
        step, copies = self.step, take(self.step.tables.target_count, self.step.place)
        step.change(mover, parent=jnp.where(kept, self.parent, -1))
        step.change(mover & self.begins, unsent=copies, unfinished=copies, target=_LOST)
        more = jnp.where(self.unsent > 1, 0, jnp.inf)
        step.change(step.only(step.slot, self.sends), unsent=self.unsent - 1, clock=more)
        waiting = step.now.having(JOINED) & (step.run.records.parent == step.slot) & self.resumes
        step.change(waiting, clock=0, parent=-1)

        records, job = step.run.records, jnp.maximum(self.parent, 0)
        left, known = take(records.unfinished, job) - 1, take(records.target, job)
        onward = jnp.where(
            joins, target, jnp.where(known >= 0, known, jnp.where(exits, OUTSIDE, _LOST))
        )
        parent = step.only(self.parent, joins | ends)
        step.change(parent, unfinished=left, target=onward)
        step.change(parent & (left == 0), clock=0)

        # A job counts in the class of its own record, which keeps its place while it is forked.
        had_record = self.is_whole & ~self.is_new & ~self.dissolves & (kept | ends)
        classes, kinds = step.features.classes, np.arange(step.features.classes, dtype=np.int32)
        before = (kinds == step.place % classes) & had_record
        after = (kinds == picked(mover, records.cell) % classes) & self.is_whole & kept
        step.run = step.run._replace(jobs=step.run.jobs + after - before)
        step.note(step.place, {JOB_ENDED: self.resumes & exits & self.is_whole})
