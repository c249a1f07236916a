"""The hierarchical model of each outcome: the account of how the sites differ. No alert rests on it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ...decide.calibration import FEWEST_CONTROLS
from ...results.manifest import LookFacts
from ...results.records import PooledEstimate, PriorSensitivity, SiteEstimate
from ...results.schema import Frames, to_frame
from ...stats import NetworkPriors, Profile, pool_profiles
from ...stats.bias.distribution import Distribution
from ...stats.network.hierarchical import FULL, MODERATE, QUICK, Effort, Hierarchy
from ...stats.network.site_bias import SiteBias
from .parts import Analysis, Part, Parts, informative

_MU_SDS, _TAU_SDS = (0.1, 1.0, 5.0, 10.0), (0.25, 1.0, 5.0)
_NO_HETEROGENEITY = 0.001


@dataclass(frozen=True)
class HierarchyTask:
    """One analysis to model. `above` are the x of each P(RR > x). The priors are varied at the look `last_look`."""

    analysis: Analysis
    fit_controls: bool
    priors: NetworkPriors
    above: tuple[float, ...]
    last_look: int


class _Site:
    """What one site's controls say of its bias at one look."""

    def __init__(self, parts: dict[str, Part], priors: NetworkPriors) -> None:
        self.controls = [name for name, part in parts.items() if part.row.is_control and part.for_bias.informative]
        self._bias = SiteBias.fit([parts[name].for_bias for name in self.controls], priors.gamma_sd)

    def bias_for(self, outcome: str) -> SiteBias:
        return self._bias.without(self.controls.index(outcome)) if outcome in self.controls else self._bias


def _summary(distribution: Distribution) -> tuple[float, float, float]:
    """The median and the ends of the 95% interval."""
    return distribution.median, *distribution.interval()


class _Model:
    """The model of one analysis at one look."""

    def __init__(self, task: HierarchyTask, look: LookFacts, parts: Parts) -> None:
        self._task, self._look, self._parts = task, look, parts
        self._keys = task.analysis.exposure, task.analysis.variant.id
        protocol = task.analysis.protocol
        self._margins = {o.id: protocol.null_rr(task.analysis.variant, o) for o in protocol.all_outcomes}
        self._untested = {outcome.id for outcome in protocol.outcomes if not outcome.test}
        self._sites = {name: _Site(own, task.priors) for name, own in parts.items()}

    def _priors(self, outcome: str) -> NetworkPriors:
        """The priors for an outcome. One informative site cannot show how sites differ, so they are taken not to."""
        alone = len(informative(self._parts, outcome)) == 1
        return replace(self._task.priors, tau_sd=_NO_HETEROGENEITY) if alone else self._task.priors

    def _fit(self, outcome: str, priors: NetworkPriors, effort: Effort) -> Hierarchy:
        profiles = {n: own[outcome].profile if outcome in own else Profile.flat() for n, own in self._parts.items()}
        biases = {name: site.bias_for(outcome) for name, site in self._sites.items()}
        return Hierarchy(profiles, biases, priors, effort)

    def pooled(self, outcome: str, is_control: bool) -> tuple[PooledEstimate, Hierarchy | None]:
        """An outcome's row, whose `bayes_signal` is this look's alone; and the fit, if there is one."""
        keys, task = (*self._keys, outcome, self._look.look, self._look.cutoff, is_control), self._task
        profiles = [part.profile for part in informative(self._parts, outcome).values()]
        if not profiles:
            return PooledEstimate(*keys, "not_estimable", 0), None
        fixed = pool_profiles(profiles)
        crude = len(profiles), fixed.mle, *fixed.interval()
        if sum(len(set(site.controls) - {outcome}) for site in self._sites.values()) < FEWEST_CONTROLS:
            return PooledEstimate(*keys, "not_calibrated", *crude), None
        primary = task.analysis.variant == task.analysis.protocol.primary_for(outcome, task.analysis.exposure)
        fit = self._fit(outcome, self._priors(outcome), QUICK if is_control else FULL if primary else MODERATE)
        p1, *p_above = (fit.mu.probability_above(math.log(rr)) for rr in (self._margins[outcome], *task.above))
        posteriors = *_summary(fit.mu), *_summary(fit.tau), *_summary(fit.new_site())
        status = "ok" if fit.converged else "not_converged"
        above = fit.converged and p1 > task.analysis.protocol.testing.threshold
        signal = None if outcome in self._untested else above
        return PooledEstimate(*keys, status, *crude, *posteriors, p1, p_above, signal, fit.effective_draws), fit

    def site_rows(self, outcome: str, fit: Hierarchy | None) -> Iterator[SiteEstimate]:
        for name in self._task.analysis.sites:
            keys, site = (name, *self._keys, outcome, self._look.look), self._sites.get(name)
            row = SiteEstimate(*keys, None, "absent")
            if site and outcome in self._parts[name]:
                own = self._parts[name][outcome].row
                row = SiteEstimate(*keys, own.cutoff, own.status, own.observed, own.log_rr, own.log_ci_low)
                # A site at which no count could have crossed must not read as having no alert.
                alert = own.alert if own.alert or own.alert_threshold else None
                row = row._replace(log_ci_high=own.log_ci_high, alert=alert, own_median=own.posterior_median)
                row = row._replace(own_low=own.posterior_low, own_high=own.posterior_high)
            row = row._replace(controls=len(site.controls) if site else 0)
            if fit and site:
                effect, bias = map(_summary, fit.site(name))
                row = row._replace(effect_median=effect[0], effect_low=effect[1], effect_high=effect[2])
                row = row._replace(bias_median=bias[0], bias_low=bias[1], bias_high=bias[2])
            yield row

    def sensitivity(self, outcome: str) -> Iterator[PriorSensitivity]:
        given = self._priors(outcome)
        choices = [replace(given, mu_sd=sd) for sd in _MU_SDS]
        choices += [replace(given, tau_sd=sd) for sd in _TAU_SDS if len(informative(self._parts, outcome)) > 1]
        for priors in dict.fromkeys(choices):
            mu = self._fit(outcome, priors, MODERATE).mu
            keys = *self._keys, outcome, priors.mu_sd, priors.tau_sd
            yield PriorSensitivity(*keys, *_summary(mu), mu.probability_above(math.log(self._margins[outcome])))


def describe_sites(task: HierarchyTask) -> Frames:
    """The task's rows of `network`, `network_sites` and `network_priors`."""
    protocol = task.analysis.protocol
    outcomes = task.analysis.outcomes(task.fit_controls)
    pooled: list[PooledEstimate] = []
    by_site: list[SiteEstimate] = []
    by_prior: list[PriorSensitivity] = []
    for look, parts in zip(task.analysis.looks, task.analysis.parts, strict=True) if outcomes else ():
        model = _Model(task, look, parts)
        for number, outcome in outcomes.items():
            row, fit = model.pooled(outcome.id, is_control=number >= len(protocol.outcomes))
            pooled.append(row)
            if not row.is_control:
                by_site += model.site_rows(outcome.id, fit)
                if fit and look.look == task.last_look:
                    by_prior += model.sensitivity(outcome.id)
    return {
        "network": to_frame(PooledEstimate, pooled),
        "network_sites": to_frame(SiteEstimate, by_site),
        "network_priors": to_frame(PriorSensitivity, by_prior),
    }
