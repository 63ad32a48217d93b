"""Every function under every transformation, on every kind of model built inside the trace.

Tracing shows which cells are refused, and that no derivative is silently zero. Compiling is dear,
so only some of the other cells are run; with JAXSIM_EVERY_CELL=1 all are.
"""

import importlib
import inspect
import os
import pkgutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim
from tests import kinds
from tests.kinds import KINDS, X
from tests.laws import KEY
from tests.transformations import PAGE, USES, Reach, reach, refuses, table

pytestmark = pytest.mark.usefixtures("x64")

#: These run inside a general network, and no user builds one.
INNER = {"Simulator", "TandemChain"}
ALSO_RUN = {
    "sample": {kinds.jump_process},
    "simulate": {kinds.jump_process},
    "transient": {kinds.jump_process, kinds.real_recurrence},
    "trajectories": {kinds.event_model},
}
KEYS = 16
ERRORS = stats.t.isf(1e-4, KEYS - 1)
each_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.build.__name__)


def subclasses(parent):
    return {each for child in parent.__subclasses__() for each in {child, *subclasses(child)}}


@pytest.mark.slow
def test_every_model_has_an_entry():
    for module in pkgutil.walk_packages(jaxsim.models.__path__, "jaxsim.models."):
        importlib.import_module(module.name)
    classes = {each for each in subclasses(jaxsim.Model) if each.__module__.startswith("jaxsim.")}
    built = {type(kind.build(X)) for kind in KINDS}
    assert {each.__name__ for each in classes - built if not inspect.isabstract(each)} == INNER


def is_run(kind, use):
    """Each kind runs `solve`; and `expectation`, which samples too, or else `simulate`."""
    if reach(kind, use) == Reach.NOTHING:
        return False
    if os.environ.get("JAXSIM_EVERY_CELL") or kind.build in ALSO_RUN.get(use.name, ()):
        return True
    return use.exact or use == next(each for each in USES[1:] if reach(kind, each))


def derivatives(kind, use):
    """The figure, and each derivative that it has, at three points and for several keys."""
    f, order = use.on(kind), reach(kind, use) - Reach.VALUES
    count, step = (1, 1e-3) if use.exact or not order else (KEYS, 0.1)
    xs = np.repeat(X + step * np.array([0, -1, 1]), count)
    keys = jnp.tile(jax.random.split(KEY, KEYS)[:count], 3)

    def at(x, key):
        if order < 2:
            return jnp.stack(jax.value_and_grad(f)(x, key) if order else [f(x, key)])
        (value, slope), (_, second) = jax.jvp(jax.value_and_grad(f), (x,), (1.0,))
        return jnp.stack([value, slope, second])

    program = jax.jit(jax.vmap(at), compiler_options={"xla_backend_optimization_level": 0})
    return np.asarray(program(xs, keys)).T.reshape(-1, 3, count), step


@pytest.mark.slow
@pytest.mark.parametrize("use", USES, ids=lambda use: use.name)
@each_kind
def test_a_cell_is_right_or_refused(kind, use):
    if not is_run(kind, use):
        return
    found, step = derivatives(kind, use)
    # The last point, so that one which took the place of another would show.
    plain = use.on(kind)(X + step, jax.random.split(KEY, KEYS)[0])
    assert found[0, 2, 0] == pytest.approx(float(plain), rel=1e-4)
    for lower, derivative in zip(found, found[1:, 0], strict=False):
        gaps = derivative - (lower[2] - lower[1]) / (2 * step)
        noise = 0 if use.exact else ERRORS * stats.sem(gaps)
        allowed = noise + 2 * step**2 * abs(derivative.mean())  # a difference has an error too
        assert abs(gaps.mean()) <= allowed < abs(derivative.mean()) / 2


@pytest.mark.slow
def test_the_manual_prints_the_table():
    """`python -m tests.transformations` renews it."""
    assert table() in PAGE.read_text()


ON_THE_HOST = {
    "analyse": lambda model, _: jaxsim.analyse(model),
    "estimate": lambda model, _: jaxsim.estimate(KEY, model, 64),
    "sweep": lambda model, metric: jaxsim.sweep(KEY, lambda _: model, "x", [1.0], metric, 64),
    "customer_times": lambda model, _: jaxsim.customer_times(KEY, model, 64),
    "path_diagram": lambda model, _: jaxsim.path_diagram(model, 0, 1, 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_THE_HOST)
def test_what_runs_on_the_host_refuses_a_traced_model(name):
    for kind in filter(lambda kind: kind.rates, KINDS):

        def call(x, kind=kind):
            ON_THE_HOST[name](kind.build(x), kind.metric)

        for run in (jax.make_jaxpr(call), jax.grad(call), lambda x: jax.vmap(call)(x[None])):
            assert refuses(lambda run=run: run(jnp.float64(X))), kind.name


def tank(drift=kinds._fill, **options):
    given = {"modes": (0, 1), "fluids": (0, 1), "parameters": 0.5} | options
    return jaxsim.hybrid_model(drift, kinds._turn, [1.0, 1.0], **given)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: tank(fluids=(0, x)),
        lambda x: tank(epsilon=x),
        lambda x: tank(monotone=x > 0),
        lambda x: tank(lambda tap, level, inflow: x * tap * inflow - level, parameters=x),
        lambda x: tank(metrics={"scaled": lambda state: x * state.fluid}),
        lambda x: kinds.squirrel(x * jnp.ones(2)),
        lambda x: kinds.load_sharing(x * jnp.ones(2)),
        lambda x: jaxsim.phase_type([1.0], form="hyper-erlang", rates=[x], lengths=[2]),
        lambda x: jaxsim.boltzmann("B = 1 + Z*B*B", max_size=5, parameter=x / 8),
        lambda x: jaxsim.partition(x),
        lambda x: jaxsim.rna("ggaaacc", ".......", "((...))", times=[x]),
    ],
)
def test_a_value_that_no_derivative_can_follow_is_refused_as_the_model_is_built(build):
    assert refuses(lambda: jax.make_jaxpr(jax.grad(lambda x: (build(x), x)[1]))(X))


def test_settings_may_be_constants_made_under_jit():
    def build():
        assert tank(epsilon=jnp.ones(()) / 100, monotone=jnp.ones((), bool)).epsilon == 0.01
        jaxsim.phase_type(jnp.ones(1), form="hyper-erlang", rates=jnp.ones(1), lengths=[2])

    jax.make_jaxpr(build)()


def test_summaries_refuse_traced_values():
    flags = {"horizon": np.zeros(2, int), "coalesced": np.ones(2, bool)}
    samples = jaxsim.Samples(states=np.zeros(2, int), **flags)
    assert refuses(lambda: jax.jit(lambda x: jaxsim.summary(kinds.discrete(x), samples))(X))
    assert refuses(lambda: jax.jit(lambda x: jaxsim.fluid_probability(samples, 0, x))(X))
