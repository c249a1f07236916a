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
from .journal import ReviewAtLook, StatusChange
from .network import PooledEstimate, PriorSensitivity, SiteEstimate, SiteShare
from .outset import (
    Characteristic,
    ControlsForecast,
    DoseInterval,
    Forecast,
    ForecastAssumption,
    Incidence,
    IncidenceTotal,
    MonthlyIncidence,
    Outlook,
    Uptake,
)
from .scan import ClusterCode, ClusterDays, ScannedConcept, ScannedControl, ScannedDoses

__all__ = [
    "Accuracy",
    "AttritionStep",
    "BackgroundRate",
    "Balance",
    "Characteristic",
    "CheckedRecords",
    "ClusterCode",
    "ClusterDays",
    "CoExposureEstimate",
    "CohortSize",
    "ControlsForecast",
    "CorrectedExcess",
    "DiagnosticResult",
    "DoseInterval",
    "Estimate",
    "EventsByDay",
    "Forecast",
    "ForecastAssumption",
    "Incidence",
    "IncidenceTotal",
    "MonthlyIncidence",
    "OtherVaccineShare",
    "Outlook",
    "Overlap",
    "PooledEstimate",
    "PriorSensitivity",
    "ProfileKnots",
    "ReviewAtLook",
    "ReviewedEstimate",
    "Revision",
    "ScannedConcept",
    "ScannedControl",
    "ScannedDoses",
    "SignalRate",
    "SiteEstimate",
    "SiteShare",
    "StatusChange",
    "StratumSize",
    "SubgroupEstimate",
    "SurvivalPoint",
    "TemporalCluster",
    "Uptake",
]
