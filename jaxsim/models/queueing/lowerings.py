"""Every form that a network can be turned into, and the manual's table of what each supports."""

from jaxsim.models.queueing.counts.closed.building import CLOSED_COUNTS
from jaxsim.models.queueing.counts.open.building import OPEN_COUNTS
from jaxsim.models.queueing.customers.lowering import SIMULATOR
from jaxsim.models.queueing.formulas.product_structure import PRODUCT_FORM
from jaxsim.models.queueing.formulas.single_queue import SINGLE_QUEUE
from jaxsim.models.queueing.listed.counting import LISTED
from jaxsim.models.queueing.listed.local_chains import QUEUE_SETS
from jaxsim.models.queueing.spec.features import Feature, Lowering
from jaxsim.models.queueing.tandem.counters import TANDEM

LOWERINGS = (
    OPEN_COUNTS,
    CLOSED_COUNTS,
    PRODUCT_FORM,
    SINGLE_QUEUE,
    LISTED,
    TANDEM,
    QUEUE_SETS,
    SIMULATOR,
)


def feature_table() -> str:
    """In Markdown."""
    rows = [["A network with", *(lowering.name for lowering in LOWERINGS)]]
    rows.append(["---"] * len(rows[0]))
    rows += [[feature, *(_cell(each, feature) for each in LOWERINGS)] for feature in Feature]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _cell(lowering: Lowering, feature: Feature) -> str:
    if feature in lowering.supports:
        return "yes"
    return "some" if feature in lowering.limited else ""


if __name__ == "__main__":
    print(feature_table())
