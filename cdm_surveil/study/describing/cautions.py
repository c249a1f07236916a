"""Where a forecast rests on a guess, or will be too hopeful. No caution holds a count."""

from collections.abc import Iterable, Iterator
from datetime import date

from ...cohorts.model import Outcome
from ...inputs.text import some
from ...protocol import Protocol
from ...results.records.outset import Basis
from .assumptions import EVERY_EXPOSURE, Assumptions
from .campaign import Campaign, counts_first_doses
from .pair import Pair
from .setting import Setting

_YEAR = 365
# A second dose that has not been seen so many days after the first doses is taken not to come.
_DAYS_TO_SEE_A_SECOND = 90
_LARGE_BIAS = 1.25
_LARGE_CHANGE = 1.1
_MANY_DOSES = 2


def _of_guesses(campaign: Campaign, known_to: date) -> Iterator[str]:
    plans = list(zip(campaign.exposures, campaign.doses, strict=True))
    if guessed := [exposure.id for exposure, doses in plans if doses.basis is Basis.DEFAULT]:
        yield (
            f"No dose of {some(guessed)} is counted by {known_to}, the last day whose records are taken as complete. "
            "So the forecast guesses that half the population will be dosed, shared among the products. Give your own "
            "figure with --doses. If doses should be there by then, check the exposure's concepts."
        )
    if unstarted := [
        exposure.id
        for number, (exposure, doses) in enumerate(plans)
        if doses.basis is Basis.ASSUMED and doses.first.any() and not campaign.days_since_first_dose(number)
    ]:
        yield (
            f"No dose of {some(unstarted)} is counted by {known_to}, so the forecast gives doses evenly, to people of "
            "every age and sex alike. If they go to people at lower risk, or start later than --doses-from or the "
            "study, there will be less power."
        )
    if unseen := [
        exposure.id
        for number, (exposure, doses) in enumerate(plans)
        if counts_first_doses(exposure)
        and (len(exposure.dose_numbers) != 1 or exposure.until_next_dose)
        and doses.first[:, campaign.known_days :].any()
        and not (doses.second_dose_days or campaign.has_second_doses(number))
        and campaign.days_since_first_dose(number) <= _DAYS_TO_SEE_A_SECOND
    ]:
        yield (
            f"Few or none have had a second dose after {some(unseen)}, so the forecast gives each dose to a different "
            "person, with whole windows. If a second dose will cut the first one's windows short, it overstates the "
            "power. Give --second-dose-days, or describe again once second doses are recorded."
        )


def _are_too_many(campaign: Campaign, number: int) -> bool:
    """Whether an exposure has more doses than people usually do, or with its series' other brands, more people."""
    each = len(campaign.exposures[number].dose_numbers)
    people = campaign.people.sum()
    if campaign.doses[number].every.sum() > people * campaign.turnover * (each or _MANY_DOSES) + 1:
        return True
    return bool(each and campaign.left_without(number).sum(axis=0).min() < -0.01 * people)


def _of_options(campaign: Campaign, stated: Assumptions) -> Iterator[str]:
    plans = list(enumerate(zip(campaign.exposures, campaign.doses, strict=True)))
    if many := [e.id for n, (e, doses) in plans if doses.basis is Basis.ASSUMED and _are_too_many(campaign, n)]:
        yield (
            f"--doses gives more doses of {some(many)} than the population would usually have, which overstates the "
            "power. Give each exposure the doses that will be in this database, as in --doses ID=20%."
        )
    if stated.doses and campaign.known_days >= campaign.days:
        yield "The records cover every look, so --doses is not used. Add --as-of to forecast from an earlier day."
    if stated.doses_from and (begun := [e.id for _, (e, doses) in plans if doses.basis is Basis.CARRIED_ON]):
        yield f"--doses-from is not used for {some(begun)}, whose recorded doses are carried on."
    gaps = stated.second_dose_days
    if told := [e.id for _, (e, doses) in plans if gaps.keys() & {e.id, EVERY_EXPOSURE} and not doses.second_dose_days]:
        yield f"--second-dose-days is not used for {some(told)}, as the records now show what follows a dose."


def _can_repeat(protocol: Protocol, outcome: Outcome) -> bool:
    windows = (protocol.primary_for(outcome.id, exposure.id).risk for exposure in protocol.exposures)
    longest = max(last - first for first, last in windows)
    return outcome.occurrence == "episodes" and outcome.clean_days < min(longest, _YEAR)


def _of_bias(pairs: Iterable[Pair]) -> Iterator[str]:
    biases = [(pair.outcome.id, pair.design_bias[-1]) for pair in pairs if not pair.obstacle]
    cause = "because of season, age, the pace of uptake or a change since the history"
    remedy = "Consider an analysis that adjusts for these."
    if raised := list(dict.fromkeys(outcome for outcome, bias in biases if bias > _LARGE_BIAS)):
        yield (
            f"With no effect, the primary analysis would find a raised rate of {some(raised)}, {cause}. The forecast's "
            f"power includes the false alerts that this brings. {remedy}"
        )
    if lowered := list(dict.fromkeys(outcome for outcome, bias in biases if bias < 1 / _LARGE_BIAS)):
        yield (
            f"With no effect, the primary analysis would find a lowered rate of {some(lowered)}, {cause}. That hides "
            f"part of a harm, which the forecast allows for. {remedy}"
        )


def forecast_cautions(setting: Setting, stated: Assumptions, pairs: Iterable[Pair]) -> Iterator[str]:
    protocol = setting.protocol
    yield from _of_guesses(setting.campaign, setting.known_to)
    yield from _of_options(setting.campaign, stated)
    if refilled := [
        exposure.id
        for number, exposure in enumerate(protocol.exposures)
        if setting.windows.assumed_treatment_days(number) and len(exposure.dose_numbers) != 1
    ]:
        yield (
            f"The forecast takes each counted dose of {some(refilled)} to start a treatment of its own, which "
            "overstates the risk days if some are refills. Count only first doses in --doses, and give the days of a "
            "whole treatment with --treatment-days."
        )
    backgrounds = zip(protocol.outcomes, setting.backgrounds, strict=False)
    if changing := [each.id for each, rates in backgrounds if max(rates.lately, 1 / rates.lately) > _LARGE_CHANGE]:
        yield (
            f"The rate of {some(changing)} has been changing, and the forecast keeps it at that of the last year. If "
            "it falls further there will be less power, and far less against a history."
        )
    yield from _of_bias(pairs)
    if setting.base[1] > protocol.period.start and setting.backgrounds:
        yield (
            "Nobody has eligible time before the study, so the forecast takes its rates from the study's own days, "
            "in exposed and unexposed people together. A real harm would raise them."
        )
    if repeating := [each.id for each in protocol.outcomes if each.test and _can_repeat(protocol, each)]:
        yield (
            f"A person can have several events of {', '.join(repeating)} in one risk window. The forecast takes "
            "them as independent and a study does not, so it overstates the power. Give longer `clean_days`."
        )
    if protocol.diagnostics.blind:
        yield "The forecast does not allow for blinding, which hides an alert at a look where a diagnostic fails."
