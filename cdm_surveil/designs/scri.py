"""The self-controlled risk interval: each case's risk days against a control window of the same doses."""

import numpy as np

from ..protocol.analyses import Scri
from ..protocol.variants import Variant
from .case_series.cases import Doses, windows
from .case_series.days import Days
from .case_series.self_controlled import Comparison, analyse_cases
from .shared.data import Data
from .shared.findings import Findings


def analyse(data: Data, variant: Variant, spec: Scri) -> Findings:
    last_risk_day = max(last for _, last in (spec.risk if spec.joint else [variant.risk]))
    each_dose_anchors = spec.anchor == "dose"

    def compare(known: Doses, end: int, people: int) -> Comparison:
        doses = known.only_counted()
        if spec.complete_windows:
            doses = doses.where(doses.day + last_risk_day <= end)
        anchors = doses if each_dose_anchors else known.first_doses()
        if spec.complete_windows:
            anchors = anchors.where(anchors.day + spec.control[1] <= end)
            doses = anchors if each_dose_anchors else doses.where(np.isin(doses.person, anchors.person))
        control = windows(anchors, spec.control, end + 1, clipped=each_dose_anchors)
        if spec.adjusts_for_time:
            # Cases with no dose in the study inform the other terms, which windows alone hardly tell from the effect.
            unexposed = np.setdiff1d(np.arange(people), known.person[known.day >= 0])
            control |= Days.onwards(unexposed, np.zeros_like(unexposed), end + 1)
        return Comparison(doses, control)

    return analyse_cases(data, variant, spec, compare)
