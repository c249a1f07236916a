"""A typed record for a row of each table of the results. The schema and docs/results.md are made from these."""

from .aftermath import CorrectedExcess, ReviewedEstimate, SubgroupEstimate, TemporalCluster
from .descriptive import AttritionStep, BackgroundRate, Balance, CohortSize, EventsByDay, Overlap, SurvivalPoint
from .estimates import DiagnosticResult, Estimate, ProfileKnots, Revision
from .evaluation import Accuracy, SignalRate
from .network import PooledEstimate, PriorSensitivity, SiteEstimate, SiteShare

__all__ = [
    "Accuracy",
    "AttritionStep",
    "BackgroundRate",
    "Balance",
    "CohortSize",
    "CorrectedExcess",
    "DiagnosticResult",
    "Estimate",
    "EventsByDay",
    "Overlap",
    "PooledEstimate",
    "PriorSensitivity",
    "ProfileKnots",
    "ReviewedEstimate",
    "Revision",
    "SignalRate",
    "SiteEstimate",
    "SiteShare",
    "SubgroupEstimate",
    "SurvivalPoint",
    "TemporalCluster",
]
