"""Both sides of the decision engine: a protocol and a ledger as its rules and history, and its decisions as tables."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ..cohorts.model import Outcome
from ..decide import Decisions, History, Rules
from ..decide.calibration import FEWEST_CONTROLS
from ..decide.history import Crossed, Flags, Looks
from ..decide.look import Untested
from ..designs.shared.findings import Check
from ..protocol import Protocol
from ..protocol.variants import Variant
from ..results.masking import unblinded
from ..results.records import DiagnosticResult, Revision
from ..results.records.estimates import (
    ALPHA_SPENT,
    APPROXIMATE,
    BEFORE_START,
    CALIBRATED,
    COUNT_FELL,
    DESCRIBED_ONLY,
    NOT_CALIBRATED,
)
from ..results.schema import TABLES, number_lists, to_frame
from ..stats import Profile

_NOTES = {
    Untested.NO_REASON: "",
    Untested.NO_LIKELIHOOD: APPROXIMATE,
    Untested.DESCRIBED_ONLY: DESCRIBED_ONLY,
    Untested.BEFORE_START: BEFORE_START,
    Untested.ALPHA_SPENT: ALPHA_SPENT,
}


def rules_for(protocol: Protocol, variant: Variant, outcomes: Sequence[Outcome], *, live: bool) -> Rules:
    """The rules of one analysis, for these outcomes."""
    testing = protocol.testing
    return Rules(
        tested=np.array([outcome.test for outcome in outcomes], dtype=bool),
        has_alert=np.array([protocol.decides(variant, outcome) for outcome in outcomes], dtype=bool),
        margins=np.array([protocol.null_rr(variant, outcome) for outcome in outcomes], dtype=np.float64),
        planned_events=np.array([each.planned_events or testing.planned_events or math.nan for each in outcomes]),
        alpha=testing.alpha,
        family_size=protocol.family_size,
        min_events=testing.min_events,
        spending=testing.spending,
        rho=testing.rho,
        start_testing=testing.start_testing,
        calibration=testing.calibration,
        bias_df=testing.bias_df,
        prior_sd=testing.prior_sd,
        threshold=testing.threshold,
        live=live,
    )


def control_cautions(protocol: Protocol) -> Iterator[str]:
    """What the alerts of a protocol with too few controls, or with no calibration, can mean."""
    if not protocol.alerts_watched:
        return
    controls = len(protocol.negative_controls)
    if not protocol.testing.calibrated:
        yield "Under `calibration: none`, alerts are not calibrated: bias alone can raise one, or hide a harm."
    elif controls < FEWEST_CONTROLS:
        has = f"only {controls} of the {FEWEST_CONTROLS} negative controls that calibration needs"
        yield (
            f"There are {has if controls else 'no negative controls'}, so no alert can be raised and every outcome is "
            "unwatched. Add controls, or declare `testing: {calibration: none}` for the classical alert, which is not "
            "calibrated."
        )


def _own_rows(recorded: pl.DataFrame, protocol: Protocol, variant: Variant) -> pl.DataFrame:
    """An analysis's rows, in order of look.

    Version 0.2 tested the first of `by_dose` alone. Its events are among those of the doses together, whose test so
    goes on from those looks and does not spend their alpha again.
    """
    own = recorded.filter(analysis=variant.id)
    if not (first_dose := protocol.first_dose_of(variant)):
        return own
    earlier = recorded.filter(analysis=first_dose.id).join(own, on="look", how="anti")
    return pl.concat([earlier, own]).sort("look", maintain_order=True)


def recorded_history(recorded: pl.DataFrame, protocol: Protocol, variant: Variant, outcomes: Sequence[str]) -> History:
    """The history of these outcomes in one analysis, from a ledger's `recorded` estimates of one exposure."""
    places = {outcome: place for place, outcome in enumerate(outcomes)}
    rows = _own_rows(recorded.filter(pl.col("outcome").is_in(outcomes)), protocol, variant)
    place = np.array([places[outcome] for outcome in rows["outcome"]], dtype=np.int64)
    # An amendment can add an outcome or drop it for a while, so its looks are counted back from its latest.
    looks_ago = rows.select(pl.col("look").cum_count(reverse=True).over("outcome")).to_series().to_numpy().astype(int)
    shape = looks_ago.max(initial=1), len(outcomes)

    def by_look(column: pl.Expr, kind: type = float) -> np.ndarray:
        values = np.zeros(shape, dtype=kind)
        values[-looks_ago, place] = rows.select(column.cast(pl.Float64).fill_null(0)).to_series().to_numpy()
        return values

    classical = by_look(pl.col("alert_calibration") == NOT_CALIBRATED, bool)
    looks = Looks(
        events=by_look(pl.sum_horizontal("observed", "comparison_events")),
        information=by_look(pl.col("information")),
        alpha=by_look(pl.col("alpha_target")),
        alert_alpha=by_look(pl.col("alert_alpha")),
        tested=by_look(pl.col("alpha_spent").is_not_null(), bool),
        calibrated=by_look(pl.col("bias_mean").is_not_null(), bool) | classical,
        withdrawn=by_look(pl.col("withdrawn")),
    )
    crossed = Crossed._make(by_look(pl.col(rule), bool)[-1] for rule in Crossed._fields)
    # An alert on view stands when another analysis becomes primary. One under a blind stays with its own analysis.
    shown = unblinded(recorded, protocol).filter("alert", ~pl.col("is_control"))
    on_view = dict(shown.select("outcome", pl.col("alert_calibration").eq_missing(NOT_CALIBRATED)).rows())
    alert = by_look(pl.col("alert"), bool).any(axis=0) | np.array([each in on_view for each in outcomes], dtype=bool)
    return History(
        looks=looks,
        crossed=crossed._replace(alert=alert),
        observed=by_look(pl.col("observed"), int)[-1],
        classical=np.array([on_view.get(*each) for each in zip(outcomes, classical[-1], strict=True)], dtype=bool),
    )


def is_revised(revision: Revision) -> bool:
    """Whether a look's count has changed since it was recorded, or its expected count by over 1%."""
    same_size = math.isclose(revision.expected_now or 0, revision.expected or 0, rel_tol=0.01)
    return revision.observed != revision.observed_now or not same_size


def failures(checks: Iterable[Check]) -> dict[int | None, list[str]]:
    """The names of the failed checks, by outcome."""
    failed = defaultdict(list)
    for check in checks:
        if check.failed:
            failed[check.outcome].append(check.name)
    return failed


class AnalysisKeys(NamedTuple):
    """The ids with which every row of one analysis starts."""

    database_id: str
    exposure: str
    analysis: str


def _column(name: str, by_look: Sequence[Any]) -> pl.Series:
    """A column of the estimates, in order of outcome and then of look.

    Each look has `Flags`, an array in which NaN is empty, or a list.
    """
    kind = TABLES["estimates"].types[name]
    if isinstance(by_look[0], Flags):
        raised, known = np.array(by_look).transpose(1, 2, 0)
        return pl.Series(name, np.where(known, raised, math.nan).ravel(), nan_to_null=True).cast(kind)
    if isinstance(by_look[0], np.ndarray):
        return pl.Series(name, np.array(by_look).T.ravel(), nan_to_null=True).cast(kind)
    return pl.Series(name, [value for series in zip(*by_look, strict=True) for value in series], kind)


def _notes(decisions: Decisions) -> list[str | None]:
    return [
        f"{COUNT_FELL if fell else ''} {_NOTES[untested]}".strip() or None
        for fell, untested in zip(decisions.count_fell.tolist(), decisions.why_untested.tolist(), strict=True)
    ]


def _alert_calibrations(decisions: Decisions) -> list[str | None]:
    tested = decisions.alerts.would_alert.known | decisions.alerts.alert.known
    return [
        (NOT_CALIBRATED if classical else CALIBRATED) if known else None
        for classical, known in zip(decisions.classical.tolist(), tested.tolist(), strict=True)
    ]


@dataclass(frozen=True)
class Rows:
    """Makes the rows of one analysis, at a site or in a pool. `outcomes` are those of its evidence, by number."""

    keys: AnalysisKeys
    protocol: Protocol
    outcomes: Mapping[int, Outcome]

    def estimate_checks(self, decisions: Decisions) -> Iterator[Check]:
        """The diagnostics that rest on a look's estimates: systematic error, and power."""
        limits = self.protocol.diagnostics
        null = decisions.calibrations.overall.null
        if null:
            yield Check("systematic_error", None, passed=null.ease < limits.ease, value=null.ease)
        else:
            yield Check("systematic_error", None)
        for number, mdrr in zip(self.outcomes, decisions.estimates.mdrr.tolist(), strict=True):
            if math.isnan(mdrr):
                yield Check("power", number)
            else:
                yield Check("power", number, passed=mdrr < limits.mdrr, value=mdrr)

    def failed_diagnostics(self, checks: Iterable[Check]) -> list[str]:
        """Each outcome's failed checks, as the column of that name has them."""
        failed = failures(checks)
        return [",".join(failed[None] + failed[number]) for number in self.outcomes]

    def estimates(self, looks: Mapping[int, Decisions], **own_columns: Sequence[Sequence[object]]) -> pl.DataFrame:
        """The table `estimates` of these looks, by their numbers. `own_columns` have the caller's values by look."""
        size = len(self.outcomes)
        by_look = []
        for look, decisions in looks.items():
            evidence = decisions.evidence
            informative = evidence.informative.tolist()
            by_look.append(
                vars(decisions.estimates)
                | vars(decisions.alerts)
                | vars(decisions.signals)
                | {
                    "outcome": [outcome.id for outcome in self.outcomes.values()],
                    "look": np.full(size, look),
                    "cutoff": np.full(size, np.datetime64(evidence.cutoff)),
                    "is_control": evidence.is_control,
                    "status": ["ok" if each else "not_estimable" for each in informative],
                    "reason": [None if each else why for each, why in zip(informative, evidence.reasons, strict=True)],
                    "doses": np.full(size, evidence.doses),
                    "observed": evidence.observed,
                    "expected": evidence.expected,
                    "comparison_events": evidence.comparison_events,
                    "information": evidence.information,
                    "design_effect": evidence.design_effects,
                    "withdrawn": np.where(decisions.tested & (evidence.withdrawn > 0), evidence.withdrawn, math.nan),
                    "controls": [calibration.controls for calibration in decisions.calibrations.each],
                    "bayes_signal": decisions.bayes_signal,
                    "alpha_target": decisions.alpha_target,
                    "note": _notes(decisions),
                    "alert_calibration": _alert_calibrations(decisions),
                }
            )
        columns = {name: [values[name] for values in by_look] for name in by_look[0]} | own_columns
        frame = pl.DataFrame([_column(name, values) for name, values in columns.items()])
        return TABLES["estimates"].complete(self._with_keys(frame))

    def _with_keys(self, frame: pl.DataFrame) -> pl.DataFrame:
        return frame.with_columns(pl.lit(value).alias(name) for name, value in self.keys._asdict().items())

    def profiles(self, looks: Mapping[int, Sequence[Profile]]) -> pl.DataFrame:
        """The table `profiles`, from each outcome's profile at each look. A flat one has no row."""
        stored = [
            (outcome.id, look, *profile.grid())
            for look, profiles in looks.items()
            for outcome, profile in zip(self.outcomes.values(), profiles, strict=True)
            if profile.informative
        ]
        if not stored:
            return TABLES["profiles"].frame()
        outcomes, numbers, points, values, slopes = zip(*stored, strict=True)
        frame = pl.DataFrame(
            {
                "outcome": outcomes,
                "look": numbers,
                "point": number_lists(points),
                "value": number_lists(values),
                "derivative": number_lists(slopes),
            }
        )
        return TABLES["profiles"].complete(self._with_keys(frame))

    def diagnostics(self, checks: Iterable[Check]) -> pl.DataFrame:
        """The table `diagnostics`."""

        def row(check: Check) -> DiagnosticResult:
            low, high = check.interval or (None, None)
            return DiagnosticResult(
                *self.keys,
                outcome=None if check.outcome is None else self.outcomes[check.outcome].id,
                diagnostic=check.name,
                status=check.status,
                value=check.value,
                low=low,
                high=high,
            )

        return to_frame(DiagnosticResult, map(row, checks))
