"""The forecast of one alert: an exposure with one outcome, in the analysis that decides it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...cdm.description import control_window
from ...cohorts.model import Outcome
from ...decide.calibration import FEWEST_CONTROLS
from ...errors import InputError
from ...protocol.analyses import HistoricalComparator, Sccs
from ...protocol.variants import Variant
from ...results.records.outset import FORECAST_RATIOS, PROBABLY
from ...stats import NormalBias
from ...stats.kernels import Floats
from ...stats.sequential.alert_plan import AlertRule
from ..workflow.planning import alert_rule
from .accrual import Accrual
from .controls import ExpectedControls
from .power import ExpectedLooks, LookPower, best_detectable_rr
from .rates import Background
from .setting import Setting

_SHORT_STAY_DAYS = 540
# At best, where every dose counts and none has yet been recorded.
_MOST_DOSES_EACH = 3

_NO_DOSES = "No dose is recorded or to come."
_NO_RATE = "The days before the study have too few events of this outcome to take a rate from."
_NO_HISTORY = "The history has no event of this outcome, so a known baseline can raise no alert."
_SHORT_STAYS = (
    "People are in the population only briefly, and the records do not show how many control days will follow a dose."
)
_NO_TEST = "The primary analysis is event-dependent, and makes no sequential test."
_NO_CONTROLS = f"There are fewer than the {FEWEST_CONTROLS} negative controls that a calibrated alert needs."
_NO_COMPARISON = "The primary analysis would have no time to compare the risk days with."


@dataclass(frozen=True, kw_only=True)
class Pair:
    """Its arrays have an entry for each look."""

    setting: Setting
    exposure: int
    """The exposure's number."""
    outcome: Outcome
    background: Background
    accrual: Accrual
    controls: ExpectedControls
    stated_bias: NormalBias

    @property
    def variant(self) -> Variant:
        return self.setting.protocol.primary_for(self.outcome.id, self.setting.protocol.exposures[self.exposure].id)

    @property
    def _rests_on_a_ceiling(self) -> bool:
        """A rate's upper limit can show that there is no power, but not that there is some."""
        return self.background.is_ceiling and not self.never_alone()

    @property
    def _depends_on_timing_in_a_stay(self) -> bool:
        """In a pregnancy, say, a late dose leaves no control days after it. Only recorded windows can show that."""
        campaign = self.setting.campaign
        if not (self.setting.protocol.population.within and campaign.leaving > 1 / _SHORT_STAY_DAYS):
            return False
        if isinstance(self.variant.spec, Sccs):
            return self.variant.spec.post_exposure_only
        window = control_window(self.variant)
        return window is not None and campaign.days_since_first_dose(self.exposure) <= window.days[1]

    @property
    def obstacle(self) -> str | None:
        """Why no alert can be forecast, if none can."""
        protocol = self.setting.protocol
        if not self.variant.spec.sequential:
            return _NO_TEST
        if protocol.testing.calibrated and len(protocol.negative_controls) < FEWEST_CONTROLS:
            return _NO_CONTROLS
        if not self.setting.campaign.doses[self.exposure].every.any():
            return _NO_DOSES
        if self._rests_on_a_ceiling:
            return _NO_RATE
        if self.variant.spec.poisson and self.background.empty_history:
            return _NO_HISTORY
        if self._depends_on_timing_in_a_stay:
            return _SHORT_STAYS
        return None if self.accrual.exposed.any() else _NO_COMPARISON

    @property
    def design_bias(self) -> Floats:
        """The design's own bias, less the part that calibration takes out."""
        calibrated = self.setting.protocol.testing.calibrated
        return np.asarray(self.accrual.bias[0] / (self.controls.design_bias if calibrated else 1.0))

    @cached_property
    def _rule(self) -> AlertRule:
        try:
            return alert_rule(self.setting.protocol, self.outcome, self.variant.exposure)
        except ValueError as error:
            raise InputError(f"The alert of {self.outcome.id} cannot be forecast: {error}.") from None

    def _looks(self) -> ExpectedLooks:
        accrual = self.accrual
        by_expected = isinstance(self.variant.spec, HistoricalComparator)
        nothing = np.zeros(len(self.setting.cutoffs))
        return ExpectedLooks(
            exposed=accrual.exposed[0] / self.design_bias,
            compared=None if accrual.known_baseline else accrual.compared[0],
            progress=accrual.on_risk_days[0] / accrual.bias[0] if by_expected else accrual.informative[0],
            adds_to_progress=nothing if by_expected else accrual.exposed[0],
            times=self.setting.times,
            calibrated=self.controls.calibrated if self.setting.protocol.testing.calibrated else nothing + 1,
        )

    def _each_power(self) -> Iterator[LookPower | None]:
        """At each look that is worked out; None where the controls allow no test."""
        calibrated = self.setting.protocol.testing.calibrated
        looks = self._looks()
        means = self.stated_bias.mean + np.log(self.design_bias)
        variances = self.stated_bias.sd**2 + self.accrual.baseline_error[0]
        information = self.accrual.information[0]
        # About what one test in the course of the study may spend.
        alpha = self._rule.alpha / self._rule.tests / 4
        for look in self.setting.worked_out:
            fitted = self.controls.fitted.get(look) if calibrated else None
            if calibrated and not fitted:
                yield None
                continue
            # A threshold that varies acts as a bias that does.
            variance = variances[look] + (fitted.threshold_variance(alpha, information[look]) if fitted else 0.0)
            true = NormalBias(float(means[look]), math.sqrt(variance))
            yield LookPower(looks, look, self._rule, fitted.bias if fitted else None, true)

    def _between_looks(self, values: Sequence[float]) -> Floats:
        return np.asarray(np.interp(np.arange(len(self.setting.cutoffs)), self.setting.worked_out, values))

    def _power(self, powers: Sequence[LookPower | None], rr: float) -> Floats:
        """An alert that was raised stands, so no look has less power than the one before."""
        return self._between_looks(np.maximum.accumulate([each.at(rr) if each else 0.0 for each in powers]).tolist())

    def _detectable_rr(self, powers: Sequence[LookPower | None]) -> Floats:
        lowest = np.minimum.accumulate([each.detectable_rr(PROBABLY) if each else math.inf for each in powers])
        looks = np.arange(len(self.setting.cutoffs))
        look_before = np.searchsorted(self.setting.worked_out, looks, side="right") - 1
        joined = 1 / np.maximum(self._between_looks((1 / lowest).tolist()), 1e-300)
        return np.where(np.isinf(lowest[look_before]), math.inf, joined)

    def columns(self) -> dict[str, Floats]:
        """Those columns of the forecast that can be filled in."""
        columns = {} if self._rests_on_a_ceiling else {"expected": self.accrual.on_risk_days[0]}
        if self.obstacle:
            return columns
        powers = list(self._each_power())
        columns |= {f"power_{rr}": self._power(powers, rr) for rr in FORECAST_RATIOS}
        return columns | {"detectable_rr": self._detectable_rr(powers)}

    def never_alone(self) -> bool:
        """With everyone dosed in the outcome's peak season and fully followed, at the upper limit of its rate."""
        campaign = self.setting.campaign
        background = self.background
        first, last = self.variant.risk
        doses = len(campaign.exposures[self.exposure].dose_numbers) or _MOST_DOSES_EACH
        days = min((last - first + 1) * doses * campaign.turnover, campaign.days)
        of_everyone = float(background.rates @ campaign.people) * days * float(background.season.max())
        expected = background.at_most * max(of_everyone, float(self.accrual.on_risk_days.max()))
        return best_detectable_rr(expected, self._rule, PROBABLY) > max(FORECAST_RATIOS)
