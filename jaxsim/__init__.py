"""Exact, independent samples from the steady state of stochastic models, on JAX.

The names below are the public surface. The modules that hold them may change. Each is imported on
first use, so that `jaxsim --help` need not wait for JAX.
"""

import importlib as _importlib

# Importing typing would delay the moment from which the command handles Ctrl-C.
TYPE_CHECKING = False

if TYPE_CHECKING:
    from jaxsim.config.loading import load as load
    from jaxsim.core.errors import CoalescenceError as CoalescenceError
    from jaxsim.core.errors import InputError as InputError
    from jaxsim.core.model import Model as Model
    from jaxsim.core.sampler import Samples as Samples
    from jaxsim.decisions.analyse import analyse as analyse
    from jaxsim.decisions.check import check as check
    from jaxsim.decisions.customer_times import customer_times as customer_times
    from jaxsim.decisions.estimate import estimate as estimate
    from jaxsim.decisions.optimising.optimise import optimise as optimise
    from jaxsim.decisions.simulate import simulate as simulate
    from jaxsim.decisions.transient import transient as transient
    from jaxsim.diagrams.chain_paths import path_diagram as path_diagram
    from jaxsim.diagrams.diagram import Diagram as Diagram
    from jaxsim.estimates.fluids import fluid_probability as fluid_probability
    from jaxsim.estimates.intervals import Estimate as Estimate
    from jaxsim.estimates.summary import Summary as Summary
    from jaxsim.exact.solve import Solution as Solution
    from jaxsim.exact.solve import solve as solve
    from jaxsim.gradients.expectation import expectation as expectation
    from jaxsim.models.chains.event_model import event_model as event_model
    from jaxsim.models.chains.jumps.building import jump_process as jump_process
    from jaxsim.models.chains.markov_chain import markov_chain as markov_chain
    from jaxsim.models.chains.monotone_metric import monotone_metric as monotone_metric
    from jaxsim.models.chains.recurrences.building import recurrence as recurrence
    from jaxsim.models.combinatorics.boltzmann import boltzmann as boltzmann
    from jaxsim.models.combinatorics.partition import partition as partition
    from jaxsim.models.hybrid.general import hybrid_model as hybrid_model
    from jaxsim.models.hybrid.squirrel import squirrel as squirrel
    from jaxsim.models.laws.discrete import discrete as discrete
    from jaxsim.models.laws.phase_type.law import phase_type as phase_type
    from jaxsim.models.load_sharing.system import load_sharing as load_sharing
    from jaxsim.models.matthes.model import matthes as matthes
    from jaxsim.models.queueing.building import closed_network as closed_network
    from jaxsim.models.queueing.building import open_network as open_network
    from jaxsim.models.queueing.spec.inputs import Event as Event
    from jaxsim.models.queueing.spec.inputs import Queue as Queue
    from jaxsim.models.queueing.spec.inputs import Region as Region
    from jaxsim.models.queueing.spec.inputs import Sync as Sync
    from jaxsim.models.rna.folding import rna as rna
    from jaxsim.sampling.sample import sample as sample
    from jaxsim.sampling.sample import summary as summary
    from jaxsim.simulation.trajectories import trajectories as trajectories
    from jaxsim.storage.runs import open_run as open_run
    from jaxsim.storage.sweeps import sweep as sweep

_MODULES = {
    "load": "config.loading",
    "CoalescenceError": "core.errors",
    "InputError": "core.errors",
    "Model": "core.model",
    "Samples": "core.sampler",
    "analyse": "decisions.analyse",
    "check": "decisions.check",
    "estimate": "decisions.estimate",
    "optimise": "decisions.optimising.optimise",
    "sweep": "storage.sweeps",
    "transient": "decisions.transient",
    "path_diagram": "diagrams.chain_paths",
    "Diagram": "diagrams.diagram",
    "fluid_probability": "estimates.fluids",
    "Estimate": "estimates.intervals",
    "Summary": "estimates.summary",
    "Solution": "exact.solve",
    "solve": "exact.solve",
    "expectation": "gradients.expectation",
    "event_model": "models.chains.event_model",
    "jump_process": "models.chains.jumps.building",
    "recurrence": "models.chains.recurrences.building",
    "markov_chain": "models.chains.markov_chain",
    "monotone_metric": "models.chains.monotone_metric",
    "boltzmann": "models.combinatorics.boltzmann",
    "partition": "models.combinatorics.partition",
    "hybrid_model": "models.hybrid.general",
    "squirrel": "models.hybrid.squirrel",
    "discrete": "models.laws.discrete",
    "phase_type": "models.laws.phase_type.law",
    "load_sharing": "models.load_sharing.system",
    "matthes": "models.matthes.model",
    "Sync": "models.queueing.spec.inputs",
    "closed_network": "models.queueing.building",
    "Event": "models.queueing.spec.inputs",
    "open_network": "models.queueing.building",
    "Queue": "models.queueing.spec.inputs",
    "Region": "models.queueing.spec.inputs",
    "rna": "models.rna.folding",
    "sample": "sampling.sample",
    "summary": "sampling.sample",
    "simulate": "decisions.simulate",
    "trajectories": "simulation.trajectories",
    "open_run": "storage.runs",
    "customer_times": "decisions.customer_times",
}

if not TYPE_CHECKING:  # type checkers go by `import x as x`
    __all__ = sorted(_MODULES)

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return _importlib.import_module("importlib.metadata").version("jaxsim-cftp")
        if name == "variates":
            return _importlib.import_module("jaxsim.variates")
        if name not in _MODULES:
            raise AttributeError(f"module 'jaxsim' has no attribute {name!r}")
        globals()[name] = getattr(_importlib.import_module(f"jaxsim.{_MODULES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__", "variates"]
