"""Further parts of JMT files: switches, regions, weighted turns and what-if analyses."""

from tests.config.jmt.writing import (
    buffer,
    by_class,
    node,
    numbers,
    parameter,
    router,
    section,
    strategy,
)


def text(value):
    return parameter("java.lang.String", "name", value)


def switch(name, **rows):
    """Each class goes to the one that is named."""
    cells = {
        kind: parameter(
            "java.lang.Float",
            "row",
            *(f"<refClass>{k}</refClass>{numbers(int(k == to))[0]}" for k in "AB"),
        )
        for kind, to in rows.items()
    }
    return node(
        name, buffer("AB"), section("ClassSwitch", by_class("java.lang.Object", cells)), router()
    )


def region(capacity, *members):
    nodes = "".join(f'<regionNode nodeName="{name}"/>' for name in members)
    limit = f'<globalConstraint maxJobs="{capacity}"/>'
    return f'<blockingRegion name="R">{nodes}{limit}</blockingRegion>'


def what_if(sort, to, steps, **fields):
    fields |= {"Type": sort, "To": to, "Steps": steps}
    fields["Is single class"] = str("Class" in fields).lower()
    listed = "".join(f'<field name="{key}" value="{value}"/>' for key, value in fields.items())
    return f'<parametric enabled="true">{listed}</parametric>'


def turns(**weights):
    entries = (parameter("Weight", "e", text(to), *numbers(n)) for to, n in weights.items())
    return strategy("WeightedRoundRobinStrategy", parameter("Weight", "array", *entries))
