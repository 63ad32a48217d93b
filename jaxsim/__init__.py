"""Exact, independent samples from the steady state of stochastic models, on JAX.

The names listed here are the public surface. The modules below this one may change.
"""

from importlib import metadata as _metadata

from jaxsim.analysis.exact.solve import Solution, solve
from jaxsim.analysis.fluids import fluid_probability
from jaxsim.analysis.gradients.expectation import expectation
from jaxsim.analysis.gradients.sweep import sweep
from jaxsim.analysis.intervals import Estimate
from jaxsim.analysis.report import check
from jaxsim.analysis.summary import Summary, summary
from jaxsim.analysis.trajectories import trajectories
from jaxsim.config.loading import load
from jaxsim.config.stored import open_run
from jaxsim.core.errors import CoalescenceError, InputError
from jaxsim.core.model import Model
from jaxsim.core.sampler import Samples
from jaxsim.diagrams.chain_paths import path_diagram
from jaxsim.diagrams.diagram import Diagram
from jaxsim.models.closed_network.building import Sync, closed_network
from jaxsim.models.combinatorics.boltzmann import boltzmann
from jaxsim.models.combinatorics.partition import partition
from jaxsim.models.discrete import discrete
from jaxsim.models.event_model import event_model
from jaxsim.models.hybrid.general import hybrid_model
from jaxsim.models.hybrid.squirrel import squirrel
from jaxsim.models.load_sharing.system import load_sharing
from jaxsim.models.markov_chain import markov_chain
from jaxsim.models.matthes import matthes
from jaxsim.models.observed import monotone_metric
from jaxsim.models.open_network.building import open_network
from jaxsim.models.open_network.events import Event
from jaxsim.models.phase_type.law import phase_type
from jaxsim.models.queues import Queue
from jaxsim.models.rna.folding import rna
from jaxsim.runs.sampling import estimate, sample
from jaxsim.runs.simulating import simulate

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
