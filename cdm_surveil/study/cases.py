"""A line list: the events of one outcome, as one analysis counted them. Its rows are about people."""

import warnings
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

from ..cdm.case_details import CaseDetails
from ..cdm.connect import Source
from ..cdm.extract import open_session
from ..cohorts.model import Outcome
from ..cohorts.windows import days_after_end
from ..designs.case_series.cases import Cases, Window
from ..designs.shared.conditional import Side
from ..errors import InputError, InputWarning
from ..frames import Sex
from ..inputs.review import read_list
from ..inputs.tables import NoHeader, Table
from ..inputs.text import did_you_mean
from ..protocol import Protocol
from ..protocol.periods import day_number
from ..protocol.variants import Variant
from .aftermath.carry_over import Scope, carried_over
from .aftermath.recount import at_the_end, by_event
from .analysis import Task
from .workflow.options import Options, cutoffs_up_to
from .workflow.tasks import make_tasks

NOTICE = "Patient data: keep inside the site"
_DAYS_TO_DEATH = 30


def _one_of(name: str, known: list[str], what: str) -> str:
    if name not in known:
        raise InputError(
            f"There is no {what} '{name}'{did_you_mean(name, known) or '.'} It can be: {', '.join(known[:30])}."
        )
    return name


def _to_list(protocol: Protocol, outcome: str, analysis: str | None, exposure: str | None) -> dict[str, Variant]:
    """The analysis whose events are listed, for each exposure that is."""
    exposures = [each.id for each in protocol.exposures]
    if analysis:
        _one_of(analysis, [variant.id for variant in protocol.variants if outcome in variant.outcomes], "analysis")
    if exposure:
        exposures = [_one_of(exposure, exposures, "exposure")]
    if not analysis:
        return {each: protocol.primary_for(outcome, each) for each in exposures}
    found = {each: own for each in exposures for own in protocol.of_exposure(each).variants if own.id == analysis}
    if not found:
        raise InputError(f"The analysis {analysis} does not have the exposure {exposure}. Choose another analysis.")
    return found


def _narrowed(protocol: Protocol, variants: dict[str, Variant]) -> Protocol:
    """The protocol with no more than this list needs."""
    stored = protocol.as_json()
    users = {
        spec.id: [name for name, each in variants.items() if each.spec.id == spec.id] for spec in protocol.analyses
    }
    analyses = [spec | {"exposures": users[spec["id"]]} for spec in stored["analyses"] if users[spec["id"]]]
    exposures = [entry for entry in stored["exposures"] if entry["id"] in variants]
    return Protocol.model_validate(stored | {"negative_controls": [], "analyses": analyses, "exposures": exposures})


def _doses(cases: Cases, person: np.ndarray, day: np.ndarray, risk: Window, dose: int | None) -> pl.DataFrame:
    """Each event's dose: the latest counted one whose window holds it, else the latest by then, else the next."""
    known = cases.doses
    event, place = known.pairs(person)
    since, extra = day[event] - known.day[place], days_after_end(risk)
    ends = risk[1] if extra is None else known.era_end[place] - known.day[place] + extra
    holds = known.counted[place] & (since >= risk[0]) & (since <= ends) & (dose is None or known.number[place] == dose)
    pairs = pl.DataFrame({"row": event, "holds": holds, "days_since_dose": since, "dose_number": known.number[place]})
    since_dose = pl.col("days_since_dose")
    nearest = pairs.sort(~pl.col("holds"), since_dose < 0, since_dose.abs()).unique("row", keep="first")
    # A dose from before the study has no number.
    return nearest.drop("holds").with_columns(pl.col("dose_number").replace(0, None))


def _listed(task: Task, number: int) -> pl.DataFrame:
    data, variant = at_the_end(task.data, task.data.protocol), task.variant
    counted, cases = by_event(data, variant).counted[number], Cases(data, variant.subgroup)
    chosen = cases.events(number, data.ends[-1])
    person, day = cases.person[chosen], cases.day[chosen]
    events = pl.DataFrame(
        {
            "row": np.arange(len(day)),
            "person_id": cases.ids[person],
            "day": day + data.start,
            "age": cases.age_on(person, day),
            "sex": pl.Series([Sex(sex).name.lower() for sex in cases.sex[person]], dtype=pl.String),
            "exposed": np.isin(person, cases.doses.person[cases.doses.counted]),
        }
    )
    sides = pl.DataFrame(counted._asdict()).filter(pl.col("side") != Side.OTHER)
    # A person in both arms can have one event in each, but there is one chart to read.
    sides = sides.sort(pl.col("side") != Side.RISK).unique(["person_id", "day"], keep="first")
    events = events.join(sides, on=["person_id", "day"], how="left").filter(
        pl.col("exposed") | pl.col("side").is_not_null()
    )
    doses = _doses(cases, person, day, variant.risk, variant.dose)
    return events.join(doses, on="row", how="left").with_columns(
        pl.col("side").fill_null(Side.OTHER), exposure=pl.lit(task.keys[1])
    )


def _died(details: CaseDetails, data_end: date) -> pl.Expr:
    """Whether a case died within the days. It is null where the data could not have shown a death."""
    last_day = pl.col("day") + _DAYS_TO_DEATH
    followed = (pl.col("observed_to") >= last_day) & (last_day <= day_number(data_end)) & details.has_deaths
    survived = (pl.col("died") > last_day) | followed
    return pl.when(pl.col("died") <= last_day).then(pl.lit("yes")).when(survived).then(pl.lit("no"))


def _earlier_lists(outcome: Outcome, out: Path | None) -> list[Table]:
    """The lists to carry over: the outcome's review, and the one that is being replaced."""
    reviews = [path for path in outcome.review_files if path.exists()]
    replaced = out if out and out.exists() else None
    if out and any(out.resolve() == path.resolve() for path in outcome.review_files):
        # One reviewer's file must not gain another's verdicts.
        return [read_list(replaced)] if replaced else []
    lists = [read_list(path) for path in reviews]
    if replaced and replaced.stat().st_size:
        try:
            lists.append(read_list(replaced))
        except NoHeader:
            warnings.warn(f"{out} was no line list, so nothing of it is carried over.", InputWarning, stacklevel=2)
    return lists


def line_list(
    protocol: Protocol,
    source: Source,
    outcome: str,
    analysis: str | None,
    exposure: str | None,
    options: Options,
    out: Path | None = None,
) -> pl.DataFrame:
    """The events that an analysis counted, by default the outcome's primary one, and exposed people's others.

    It has what reviewers have typed so far, in the outcome's review and in the file `out`.
    """
    ids = [each.id for each in protocol.outcomes]
    number = ids.index(_one_of(outcome, ids, "outcome of interest"))
    variants = _to_list(protocol, outcome, analysis, exposure)
    narrow = _narrowed(protocol, variants)
    with open_session(narrow, source, options.progress) as session:
        cutoffs = cutoffs_up_to(protocol, options.as_of, session.about.data_end)
        extraction = session.extract(cutoffs[-1], options.progress)
        details = session.case_details(number, cutoffs[-1])
        data_end = session.about.data_end
    tasks = make_tasks(narrow, extraction, cutoffs, "", None)
    rows = pl.concat(_listed(task, number) for task in tasks if task.variant.id == variants[task.keys.exposure].id)
    rows = rows.join(details.rows, on=["person_id", "day"], how="left")
    listed = rows.sort("side", "exposure", "day", "person_id").select(
        "person_id",
        pl.col("day").cast(pl.Date).alias("event_date"),
        pl.lit(outcome).alias("outcome"),
        "concept_id",
        "concept_name",
        "visit",
        pl.col("visit_id").alias("visit_occurrence_id"),
        "age",
        "sex",
        "exposure",
        "dose_number",
        "days_since_dose",
        window=pl.col("side").replace_strict({int(side): side.name.lower() for side in Side}, return_dtype=pl.String),
        died_within_30_days=_died(details, data_end),
        confirmed=pl.lit(None, pl.String),
        onset_date=pl.lit(None, pl.Date),
        notice=pl.lit(NOTICE),
    )
    scope = Scope(
        outcome=outcome,
        outcomes=ids,
        exposures=[each.id for each in narrow.exposures],
        cutoff=cutoffs[-1],
        recorded=set(details.rows.select("person_id", pl.col("day").cast(pl.Date)).rows()),
    )
    # They are read last, as a reviewer may have saved one while the database was being read.
    earlier = _earlier_lists(protocol.outcomes[number], out)
    return carried_over(listed, earlier, scope, whole_file=bool(out and out.exists()))
