"""The self-controlled risk interval: each case's risk days against a control window of the same doses."""

from ..protocol.analyses import Scri, Variant
from .shared.case_series import NO_TERMS, windows
from .shared.cases import Cases, Doses
from .shared.data import Data
from .shared.days import Days
from .shared.findings import Findings
from .shared.self_controlled import analyse_cases


def analyse(data: Data, variant: Variant, spec: Scri) -> Findings:
    longest = max(last for _, last in (*(spec.risk if spec.joint else [variant.risk]), spec.control))

    def comparison(counted: Doses, end: int) -> tuple[Doses, Days]:
        doses = counted.where(counted.day + longest <= end) if spec.complete_windows else counted
        return doses, windows(doses, spec.control, end + 1, clipped=True)

    return analyse_cases(data, Cases(data, variant.subgroup), variant, spec, comparison, NO_TERMS)
