"""The vaccinated concurrent comparator, as the US Vaccine Safety Datalink uses it.

People in their risk window are compared with people in a later one, on the same days.
"""

from ..protocol.analyses import ConcurrentComparator
from ..protocol.spans import Span
from ..protocol.variants import Variant
from .cohorts.same_days import compare_on_the_same_days
from .shared.data import Data
from .shared.findings import Findings
from .shared.person_time import PersonTime


def analyse(data: Data, variant: Variant, spec: ConcurrentComparator) -> Findings:
    later = PersonTime(data, Span("later", spec.control), variant.subgroup)
    return compare_on_the_same_days(
        data,
        variant,
        comparison=later.daily,
        in_comparison=lambda events: events.later(spec.control),
    )
