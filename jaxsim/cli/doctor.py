"""`jaxsim doctor`."""

import itertools

from jaxsim.cli import options
from jaxsim.cli.display import print_json

_TRIALS: tuple[tuple, ...] = (
    ("tandem", {}, "monotone", None),
    ("squirrel", {}, "nodes-first", "theta"),
)


def doctor(json: options.Json = False) -> None:
    """Name the devices and versions, check the fused kernels, and time two examples."""
    from jaxsim.config.bundled import example
    from jaxsim.config.loading import load
    from jaxsim.decisions.doctor import environment, findings

    options.start_backend()
    trials = (
        findings(name, load(example(name), changes), *rest) for name, changes, *rest in _TRIALS
    )
    lines = itertools.chain(environment().items(), *trials)
    if json:
        print_json({"report": dict(lines)})
        return
    for name, finding in lines:
        print(f"{name:<28} {finding}", flush=True)
