"""How soon each alert could show a risk, from background rates, the doses to come and a stated bias."""

import math
from collections.abc import Iterator, Sequence
from datetime import timedelta
from functools import cached_property

from ...cdm.description import Description
from ...cohorts.model import Outcome
from ...results.records import ControlsForecast, Forecast, ForecastAssumption, Outlook
from ...results.records.outset import FORECAST_RATIOS, PROBABLY
from ...results.schema import Frames, to_frame
from ...stats import NormalBias
from ..workflow.parallel import Progress
from .accrual import Comparison
from .assumptions import Assumptions
from .cautions import forecast_cautions
from .controls import Calibrations, ExpectedControls, expected_controls
from .pair import Pair
from .rates import TimeAndEvents
from .setting import Setting

# A calibrated study's bias unless one is stated. With none, a large database would seem able to find any rate ratio.
USUAL_BIAS_SD = 0.1

_NO_BASE = "No day before the study has records to take a background rate from."


class Forecaster:
    """The forecast of one protocol on one database."""

    def __init__(
        self, description: Description, recorded: TimeAndEvents, stated: Assumptions, database_id: str
    ) -> None:
        self._database_id = database_id
        self._stated = stated
        self._protocol = protocol = description.calendar.protocol
        self._setting = Setting(description, recorded, stated)
        usual_sd = USUAL_BIAS_SD if protocol.testing.calibrated else 0.0
        self._bias = NormalBias(stated.bias_mean, usual_sd if stated.bias_sd is None else stated.bias_sd)

    @cached_property
    def _analyses(self) -> dict[tuple[int, str], tuple[Comparison, ExpectedControls]]:
        """Those that decide alerts, by the exposure's number and their id. There are none with no background."""
        setting = self._setting
        calibrations = Calibrations(self._bias, self._protocol.testing.bias_df)
        analyses = {}
        for exposure in range(len(self._protocol.exposures)) if setting.backgrounds else ():
            for variant in self._protocol.of_exposure(self._protocol.exposures[exposure].id).primaries:
                comparison = Comparison(setting, exposure, variant)
                analyses[exposure, variant.id] = comparison, expected_controls(setting, comparison, calibrations)
        return analyses

    @cached_property
    def _pairs(self) -> dict[tuple[int, str], Pair]:
        """By the exposure's number and the id of a tested outcome. There are none with no background."""
        protocol = self._protocol
        pairs = {}
        for outcome, background in zip(protocol.outcomes, self._setting.backgrounds, strict=False):
            recorded = self._setting.shares_recorded(protocol.completeness_of(outcome))
            for exposure in range(len(protocol.exposures)) if outcome.test else ():
                primary = protocol.primary_for(outcome.id, protocol.exposures[exposure].id)
                comparison, controls = self._analyses[exposure, primary.id]
                pairs[exposure, outcome.id] = Pair(
                    setting=self._setting,
                    exposure=exposure,
                    outcome=outcome,
                    background=background,
                    accrual=comparison.accrual([background], background.season, recorded),
                    controls=controls,
                    stated_bias=self._bias,
                )
        return pairs

    def _rows(self, exposure: int, outcome: Outcome, pair: Pair | None) -> Iterator[Forecast]:
        setting = self._setting
        reason = pair.obstacle if pair else _NO_BASE
        columns = pair.columns() if pair else {}
        doses = setting.campaign.doses[exposure].every.sum(axis=0).cumsum()[setting.ends]
        for look, cutoff in enumerate(setting.cutoffs):
            values = {name: float(column[look]) for name, column in columns.items()}
            yield Forecast(
                database_id=self._database_id,
                exposure=self._protocol.exposures[exposure].id,
                analysis=self._protocol.primary_for(outcome.id, self._protocol.exposures[exposure].id).id,
                outcome=outcome.id,
                look=look + 1,
                cutoff=cutoff,
                status="not_estimable" if reason else "ok",
                reason=reason,
                doses=float(doses[look]),
                expected=values.pop("expected", None),
                **values,
            )

    def _controls_rows(self) -> Iterator[ControlsForecast]:
        for (exposure, analysis), (_, controls) in self._analyses.items() if self._protocol.negative_controls else ():
            for look, cutoff in enumerate(self._setting.cutoffs):
                fitted = controls.fitted.get(look)
                bias_allowed = None
                if fitted:
                    bias_allowed = float(controls.design_bias[look]) * math.exp(fitted.bias.quantile(0.95))
                yield ControlsForecast(
                    database_id=self._database_id,
                    exposure=self._protocol.exposures[exposure].id,
                    analysis=analysis,
                    look=look + 1,
                    cutoff=cutoff,
                    informative=float(controls.informative[look]),
                    with_enough=int(controls.with_enough[look]),
                    calibrated=float(controls.calibrated[look]),
                    bias_allowed=bias_allowed,
                )

    def _assumptions(self) -> Iterator[ForecastAssumption]:
        campaign = self._setting.campaign
        for number, (exposure, doses) in enumerate(zip(campaign.exposures, campaign.doses, strict=True)):
            yield ForecastAssumption(
                database_id=self._database_id,
                exposure=exposure.id,
                basis=str(doses.basis),
                doses=float(doses.every.sum()),
                doses_from=doses.first_day,
                doses_by=doses.last_day,
                second_dose_days=doses.second_dose_days,
                known_to=self._setting.known_to,
                rates_from=self._setting.first_with_people(),
                rates_to=self._setting.base[1] - timedelta(1),
                bias_mean=self._bias.mean,
                bias_sd=self._bias.sd,
                treatment_days=self._setting.windows.assumed_treatment_days(number),
            )

    def tables(self, progress: Progress) -> Frames:
        exposures = len(self._protocol.exposures)
        tested = [outcome for outcome in self._protocol.outcomes if outcome.test]
        forecast: list[Forecast] = []
        outlooks: list[Outlook] = []
        for exposure in range(exposures):
            progress("Forecasting", exposure, exposures)
            for outcome in tested:
                pair = self._pairs.get((exposure, outcome.id))
                rows = list(self._rows(exposure, outcome, pair))
                forecast += rows
                outlooks.append(_outlook(rows, pair.never_alone() if pair else None))
        tables = {
            "forecast": to_frame(Forecast, forecast),
            "forecast_outlook": to_frame(Outlook, outlooks),
            "forecast_controls": to_frame(ControlsForecast, self._controls_rows()),
            "forecast_assumptions": to_frame(ForecastAssumption, self._assumptions()),
        }
        progress("Forecasting", exposures, exposures)
        return tables

    def cautions(self) -> Iterator[str]:
        """Where the forecast rests on a guess, or will be too hopeful. They hold no counts."""
        return forecast_cautions(self._setting, self._stated, self._pairs.values())


def _outlook(rows: Sequence[Forecast], never_alone: bool | None) -> Outlook:
    def first_look(column: str) -> int | None:
        return next((row.look for row in rows if (getattr(row, column) or 0) >= PROBABLY), None)

    looks = [first_look(f"power_{rr}") for rr in FORECAST_RATIOS]
    first = rows[0]
    return Outlook(
        database_id=first.database_id,
        exposure=first.exposure,
        analysis=first.analysis,
        outcome=first.outcome,
        look_2=looks[0],
        look_3=looks[1],
        look_5=looks[2],
        never_alone=never_alone and looks[2] is None,
    )
