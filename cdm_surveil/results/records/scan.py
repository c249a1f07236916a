"""The records of a scan."""

from typing import Annotated, NamedTuple

from .columns import DatabaseId, ExposureId, count, derived, key, pooled

_Concept = Annotated[int, key("The concept.")]
_Name = Annotated[str | None, key("Its name, if the vocabulary has it.")]
_Events = Annotated[int, count("Its events on all the scanned days.")]
_FirstDay = Annotated[int | None, pooled("Its likeliest window's first day; empty if none has 2 events and an excess.")]
_LastDay = Annotated[int | None, pooled("That window's last day.")]
_Observed = Annotated[int | None, count("The events in it.")]
_Expected = Annotated[float | None, derived("What it would hold on average with no effect and no bias.")]
_Llr = Annotated[float | None, derived("The log likelihood ratio.")]
_P = Annotated[float, pooled("The p-value, which allows for every concept and window, but not for bias.")]


class ScannedConcept(NamedTuple):
    """From `scan`: every concept with an event after an exposure, likeliest cluster first. It is a cluster if
    `calibrated_p`, or without that `p`, is at most alpha."""

    database_id: DatabaseId
    exposure: ExposureId
    concept_id: _Concept
    concept_name: _Name
    events: _Events
    first_day: _FirstDay
    last_day: _LastDay
    observed: _Observed
    expected: _Expected
    llr: _Llr
    p: _P
    calibrated_p: Annotated[float | None, pooled("The same, allowing for bias. Empty with fewer than 5 controls.")]
    finding: Annotated[int | None, pooled("For a cluster: the concept that best tells its story, perhaps itself.")] = (
        None
    )
    parent: Annotated[int | None, pooled("Its nearest ancestor among the clusters of that finding.")] = None


class ScannedControl(NamedTuple):
    """From `scan`: each negative control, taken as a concept is, and judged against the other controls."""

    database_id: DatabaseId
    exposure: ExposureId
    concept_id: _Concept
    concept_name: _Name
    events: _Events
    first_day: _FirstDay
    last_day: _LastDay
    observed: _Observed
    expected: _Expected
    llr: _Llr
    p: _P
    calibrated_p: Annotated[float | None, pooled("The same, allowing for the bias of the others.")]


class ScannedDoses(NamedTuple):
    """From `scan`: what was scanned after each exposure."""

    database_id: DatabaseId
    exposure: ExposureId
    doses: Annotated[int, count("Counted doses with follow-up over all the scanned days.")]
    diagnosis_days: Annotated[int, count("People's days with an event at any concept, once for each dose.")]
    controls: Annotated[int, pooled("Negative controls with an event.")]
    leaves: Annotated[
        int | None, pooled("Single codes in the null beside them; 0 or empty if they stand alone.", since=3)
    ] = None


class ClusterDays(NamedTuple):
    """From `scan`: each cluster's events by time since the dose, by week where they are few."""

    database_id: DatabaseId
    exposure: ExposureId
    concept_id: _Concept
    first_day: Annotated[int, key("The bin's first day.")]
    last_day: Annotated[int, key("Its last.")]
    events: Annotated[int, count("Events.")]


class ClusterCode(NamedTuple):
    """From `scan`: the recorded concepts behind most of each cluster's events. An event can have several."""

    database_id: DatabaseId
    exposure: ExposureId
    concept_id: _Concept
    code_id: Annotated[int, key("The recorded concept: itself or a descendant.")]
    code_name: _Name
    events: Annotated[int, count("The cluster's events that have it.")]
