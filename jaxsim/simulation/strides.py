"""How many events a chain takes between two measurements, and on which kernel."""

import numpy as np

from jaxsim.core.dynamics import BlockDynamics
from jaxsim.core.model import Model
from jaxsim.models.chains.coupled import EventChain
from jaxsim.models.chains.walks import WalkOptions
from jaxsim.sampling.walks import walk_options
from jaxsim.simulation.paths import simulable
from jaxsim.simulation.schedule import Stride
from jaxsim.variates.stream import NEWEST_STREAM

#: A shorter run is measured more often, so that it loses little on figures that change quickly.
_FEWEST_MEASUREMENTS = 1 << 17
_EVENTS_PER_MOVE, _JUMPS_PER_MOVE = 24, 8
_SHORTEST, _LONGEST, _SHORTEST_IN_TIME = 32, 1 << 16, 16


def stride_for(model: Model, steps: float, part: float, stream: int = NEWEST_STREAM) -> Stride:
    """Chooses the stride for `steps` in all, of which a trajectory takes `part` between two cuts.

    Measuring visits every move once, so at this stride it adds a fixed cost to a step.
    """
    dynamics = simulable(model).dynamics()
    if isinstance(dynamics, BlockDynamics):
        paced = dynamics.outlook.paced_stride
        block = paced or 1 << int(np.log2(np.clip(part, 1, dynamics.longest_visit)))
        return Stride(block, block_work=dynamics.step_work, paced=bool(paced))
    if not isinstance(model, EventChain):
        return Stride()
    by_jumps = model.prefers_jumps()
    per_move = _JUMPS_PER_MOVE if by_jumps else _EVENTS_PER_MOVE
    most = min(max(per_move * model.move_count(), _SHORTEST), _LONGEST)
    least = _SHORTEST_IN_TIME if by_jumps else 0
    events = max(min(most, steps / _FEWEST_MEASUREMENTS), least)
    events = 1 << int(np.log2(max(1, min(events * 2**0.5, part))))
    walk = WalkOptions(stream=stream)
    if events > 1 or by_jumps or model.forward_work():
        walk = walk_options(model, by_jumps, stream)
    return Stride(events=events, walk=walk, block_work=model.forward_work())
