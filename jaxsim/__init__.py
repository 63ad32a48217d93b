"""Exact, independent samples from the steady state of stochastic models, on JAX.

The names listed here are the public surface. The modules below this one may change.
"""

from importlib import metadata as _metadata

from jaxsim.config.loading import load
from jaxsim.core.errors import CoalescenceError, InputError
from jaxsim.core.model import Model
from jaxsim.core.sampler import Samples
from jaxsim.decisions.check import check
from jaxsim.decisions.sweep import sweep
from jaxsim.diagrams.chain_paths import path_diagram
from jaxsim.diagrams.diagram import Diagram
from jaxsim.estimates.fluids import fluid_probability
from jaxsim.estimates.intervals import Estimate
from jaxsim.estimates.summary import Summary
from jaxsim.exact.solve import Solution, solve
from jaxsim.gradients.expectation import expectation
from jaxsim.models.chains.event_model import event_model
from jaxsim.models.chains.markov_chain import markov_chain
from jaxsim.models.chains.monotone_metric import monotone_metric
from jaxsim.models.combinatorics.boltzmann import boltzmann
from jaxsim.models.combinatorics.partition import partition
from jaxsim.models.hybrid.general import hybrid_model
from jaxsim.models.hybrid.squirrel import squirrel
from jaxsim.models.laws.discrete import discrete
from jaxsim.models.laws.phase_type.law import phase_type
from jaxsim.models.load_sharing.system import load_sharing
from jaxsim.models.matthes.model import matthes
from jaxsim.models.queueing.closed.building import Sync, closed_network
from jaxsim.models.queueing.events import Event
from jaxsim.models.queueing.open.building import open_network
from jaxsim.models.queueing.queues import Queue
from jaxsim.models.rna.folding import rna
from jaxsim.sampling.sample import estimate, sample, summary
from jaxsim.simulation.simulate import simulate
from jaxsim.simulation.trajectories import trajectories
from jaxsim.storage.runs import open_run

__version__ = _metadata.version("jaxsim-cftp")

__all__ = [
    "CoalescenceError",
    "Diagram",
    "Estimate",
    "Event",
    "InputError",
    "Model",
    "Queue",
    "Samples",
    "Solution",
    "Summary",
    "Sync",
    "boltzmann",
    "check",
    "closed_network",
    "discrete",
    "estimate",
    "event_model",
    "expectation",
    "fluid_probability",
    "hybrid_model",
    "load",
    "load_sharing",
    "markov_chain",
    "matthes",
    "monotone_metric",
    "open_network",
    "open_run",
    "partition",
    "path_diagram",
    "phase_type",
    "rna",
    "sample",
    "simulate",
    "solve",
    "squirrel",
    "summary",
    "sweep",
    "trajectories",
]
