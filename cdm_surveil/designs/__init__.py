"""One module a design: frames in; evidence and diagnostics out. The folders have what they share."""

from collections.abc import Callable
from typing import Any

from ..protocol.variants import Variant
from . import concurrent, cox, crossover, historical, sccs, scri
from .shared.data import Data
from .shared.findings import Findings, count_model_of

__all__ = ["analyse", "count_model_of"]

_DESIGNS: dict[str, Callable[[Data, Variant, Any], Findings]] = {
    "historical_comparator": historical.analyse,
    "sccs": sccs.analyse,
    "scri": scri.analyse,
    "cox": cox.analyse,
    "concurrent_comparator": concurrent.analyse,
    "case_crossover": crossover.analyse,
}


def analyse(data: Data, variant: Variant) -> Findings:
    return _DESIGNS[variant.spec.design](data, variant, variant.spec)
