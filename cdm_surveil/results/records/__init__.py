"""A typed record for a row of each table of the results. The schema and docs/results.md are made from these."""

from .aftermath import CorrectedExcess, ReviewedEstimate, SubgroupEstimate, TemporalCluster
from .descriptive import (
    AttritionStep,
    BackgroundRate,
    Balance,
    CheckedRecords,
    CoExposureEstimate,
    CohortSize,
    EventsByDay,
    OtherVaccineShare,
    Overlap,
    StratumSize,
    SurvivalPoint,
)
from .estimates import DiagnosticResult, Estimate, ProfileKnots, Revision
from .evaluation import Accuracy, SignalRate
from .network import PooledEstimate, PriorSensitivity, SiteEstimate, SiteShare
from .scan import ClusterCode, ClusterDays, ScannedConcept, ScannedControl, ScannedDoses

__all__ = [
    "Accuracy",
    "AttritionStep",
    "BackgroundRate",
    "Balance",
    "CheckedRecords",
    "ClusterCode",
    "ClusterDays",
    "CoExposureEstimate",
    "CohortSize",
    "CorrectedExcess",
    "DiagnosticResult",
    "Estimate",
    "EventsByDay",
    "OtherVaccineShare",
    "Overlap",
    "PooledEstimate",
    "PriorSensitivity",
    "ProfileKnots",
    "ReviewedEstimate",
    "Revision",
    "ScannedConcept",
    "ScannedControl",
    "ScannedDoses",
    "SignalRate",
    "SiteEstimate",
    "SiteShare",
    "StratumSize",
    "SubgroupEstimate",
    "SurvivalPoint",
    "TemporalCluster",
]
