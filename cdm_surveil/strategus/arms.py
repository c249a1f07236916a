"""Who enters the arms of a CohortMethod analysis.

CohortMethod narrows its cohorts twice. `getDbCohortMethodData` deals with people in both arms, keeps first entries,
and only then applies the common period, the washout and the dates. `createStudyPopulation`, up to version 5, can then
do the same to what is left, in another order: first entries, the common period, people in both arms, the washout.
"""

from datetime import date
from typing import NamedTuple

from .catalogue import Catalogue, SharedCohort
from .comparisons import nesting_number
from .settings import Setting, Unstatable
from .subsets import Keys, ages, dates, days, given, sex

_KEEP_ALL = "keep all"
_KEEP_FIRST = "keep first"
_TRUNCATE = "keep first, truncate to second"
_REMOVE_ALL = "remove all"
_OURS = {_KEEP_ALL: "keep_all", _KEEP_FIRST: "keep_first", _TRUNCATE: "keep_first", _REMOVE_ALL: "remove_all"}


class Entering(NamedTuple):
    """The two arms, the keys that each of them needs, and those of the analysis.

    If exposure is `truncated` at the other drug, those keys suit only windows that end as the analysis's does.
    """

    arms: list[SharedCohort]
    arm_keys: Keys
    analysis_keys: Keys
    dates: tuple[date | None, date | None]
    washout_days: int
    numbers: frozenset[int]
    truncated: bool


def _duplicates(setting: Setting) -> str:
    """Old files have true and false."""
    word = setting.word((*_OURS, "true", "false"), _KEEP_ALL)
    return {"true": _REMOVE_ALL, "false": _KEEP_ALL}.get(word, word)


def _in_both_arms(early: Setting, late: Setting) -> str:
    """The rule that decides. After one that leaves nobody in both arms, the later one finds nothing to do."""
    if _duplicates(early) != _KEEP_ALL:
        late.idle("nobody is in both arms by then.")
        if _duplicates(early) == _KEEP_FIRST:
            early.differs("Someone who starts both on one day is in neither arm. CohortMethod picks one of them.")
        elif _duplicates(early) == _REMOVE_ALL:
            early.differs(
                "An entry into the other arm after a look's cutoff removes nobody. Beware that a harm which makes "
                "people change drug takes its own cases out, here as in CohortMethod."
            )
        return _duplicates(early)
    early.same("in_both_arms")
    if _duplicates(late) == _KEEP_ALL:
        for setting in (early, late):
            setting.differs("Someone who starts both on one day is in neither arm. CohortMethod has them in both.")
    elif _duplicates(late) == _REMOVE_ALL:
        late.differs(
            "An entry into the other arm removes a person even if it was before the study, or in the washout. "
            "CohortMethod no longer sees those at this step."
        )
    else:
        late.differs(
            "Ours also drops an entry that follows one of the other arm's in the washout or before the common period, "
            "or that falls in the risk window of one from before the study. CohortMethod keeps such an entry."
        )
    return _duplicates(late)


def _end_at_switch(rule: str, truncating: Setting, censoring: Setting, risk: list[int | str]) -> bool:
    censors = censoring.flag()
    if rule == _KEEP_ALL:
        censoring.same("end_at_switch")
        if censors:
            censoring.differs(
                "Risk ends the day before the other arm's entry. CohortMethod ends it the day before that entry's "
                "risk window."
            )
        return censors
    censoring.idle("each person has one entry by then, so there is no later window to end the risk.")
    # Truncation moves the cohort's end, so it does nothing to a window of fixed length.
    truncates = rule == _TRUNCATE and isinstance(risk[1], str)
    if truncates and risk[1] != "end":
        raise Unstatable(
            "Its risk goes on for some days after an exposure that the other drug has cut short, and ours would end "
            "at once (removeDuplicateSubjects)."
        )
    if rule == _TRUNCATE:
        truncating.same("in_both_arms, end_at_switch")
    return truncates


def _washout(early: Setting, late: Setting) -> int:
    shorter, longer = sorted((late, early), key=days)
    shorter.idle("the other washout is at least as long.")
    longer.same("washout_days")
    return days(longer)


def _common_period(early: Setting, late: Setting) -> bool:
    for setting in (early, late):
        setting.same("common_period")
        if setting.flag():
            setting.differs(
                "It is judged on the entries that the study keeps, and its end is applied only at the last look. "
                "CohortMethod judges it before people in both arms are dropped, and in getDbCohortMethodData on "
                "entries of any date, so its common period can be wider."
            )
    return early.flag() or late.flag()


def _at_entry(fetch: Setting, pair: Setting, catalogue: Catalogue) -> tuple[Keys, frozenset[int]]:
    """What version 6 asks of a person on the day of entry, and the ids of the cohorts that this takes."""
    step = given(age=ages(fetch["minAge"], fetch["maxAge"], "subset"), sex=sex(fetch["genderConceptIds"], "subset"))
    numbers: frozenset[int] = frozenset()
    nestings = fetch["nestingCohortId"], pair["nestingCohortId"]
    if (number := nesting_number(*nestings)) is not None:
        nesting = catalogue.cohort(number)
        step["in_all"] = [nesting.keys(named=False)]
        numbers = nesting.numbers
    for setting in (fetch["minAge"], fetch["maxAge"]):
        if setting:
            setting.differs("Age is the year of entry less the year of birth. CohortMethod uses the date of birth.")
    for setting in (fetch["minAge"], fetch["maxAge"], *nestings):
        if setting:
            setting.differs("An entry that fails this does not count as being in both arms, as it does in R.")
    return step, numbers


def entering(pair: Setting, fetch: Setting, population: Setting, risk: list[int | str], shared: Catalogue) -> Entering:
    arms = [shared.cohort(pair[key].whole()) for key in ("targetId", "comparatorId")]
    if arms[0].path == arms[1].path and arms[0].subset == arms[1].subset:
        raise Unstatable("The target and the comparator are the same cohort.")
    start, end = dates(fetch["studyStartDate"], fetch["studyEndDate"])
    duplicates = fetch["removeDuplicateSubjects"]
    rule = _in_both_arms(duplicates, population["removeDuplicateSubjects"])
    earliest_of_both = _duplicates(duplicates) in (_KEEP_FIRST, _TRUNCATE)
    first_ever = fetch["firstExposureOnly"].flag() or earliest_of_both
    first_in_study = population["firstExposureOnly"].flag() or _OURS[rule] == "keep_first"
    repeated = not all(arm.once for arm in arms)
    if repeated and not (first_ever or first_in_study):
        raise Unstatable(
            "Every entry of a person is analysed (firstExposureOnly), and here a person enters an arm once."
        )

    early = fetch["firstExposureOnly"]
    late = population["firstExposureOnly"]
    for setting, implied in ((early, earliest_of_both), (late, first_ever or _OURS[rule] == "keep_first")):
        if implied or not repeated:
            setting.idle("a person has one entry anyway.")
        else:
            setting.same("subset")
    at_entry, numbers = _at_entry(fetch, pair, shared)
    first = {"entry": "first"}
    fetched = given(dates=start and [start, None], prior_days=days(fetch["washoutPeriod"]))
    steps = [first, at_entry] if first_ever else [at_entry | fetched | first]

    fetch["studyStartDate"].same("period.start")
    fetch["studyEndDate"].same("period.end")
    keys = {
        "in_both_arms": _OURS[rule],
        "end_at_switch": _end_at_switch(rule, duplicates, population["censorAtNewRiskWindow"], risk),
    }
    common = _common_period(fetch["restrictToCommonPeriod"], population["restrictToCommonPeriod"])
    return Entering(
        arms=[arm.narrowed(at_entry) if arm.once else arm.narrowed(*steps) for arm in arms],
        # With doses numbered from the first ever, any earlier entry of the other arm keeps a person out.
        arm_keys=given(number_from=earliest_of_both and "ever"),
        analysis_keys=keys | given(common_period=common),
        dates=(start, end),
        washout_days=_washout(fetch["washoutPeriod"], population["washoutPeriod"]),
        numbers=numbers.union(*(arm.numbers for arm in arms)),
        truncated=rule == _TRUNCATE,
    )
