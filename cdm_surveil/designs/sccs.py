"""The self-controlled case series: each case's risk days against all their other days in the study period."""

import numpy as np

from ..protocol.analyses import Sccs
from ..protocol.variants import Variant
from .shared.cases import Doses
from .shared.data import Data
from .shared.days import Days
from .shared.findings import Findings
from .shared.self_controlled import analyse_cases


def analyse(data: Data, variant: Variant, spec: Sccs) -> Findings:
    def comparison(known: Doses, end: int) -> tuple[Doses, Days | None]:
        counted = known.where(known.counted)
        if not spec.post_exposure_only:
            return counted, None
        return counted, Days.of(counted.person, counted.day, np.full(len(counted.day), end), end + 1)

    return analyse_cases(data, variant, spec, comparison)
