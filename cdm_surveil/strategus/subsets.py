"""CohortGenerator's subset operators, as the steps of a `subset`."""

from collections.abc import Callable
from datetime import date
from typing import Any

from ..inputs.fields import LONGEST_DAYS
from .settings import Setting, Unstatable

# Keys as a protocol writes them.
Keys = dict[str, Any]
OLDEST = 150
_SEXES = {8507: "male", 8532: "female"}
_FIRST_YEAR = 1800
_LAST_YEAR = 2999


def given(**keys: Any) -> Keys:
    """Those of the keys that say something."""
    return {key: value for key, value in keys.items() if value}


def days(setting: Setting) -> int:
    """A number of days of observation, which is 0 by default."""
    number = setting.whole(0, least=0)
    if number > LONGEST_DAYS:
        raise Unstatable(f"Nobody has {number:,} days of observation ({setting.place[-1]}).")
    return number


def dates(first: Setting, last: Setting) -> tuple[date | None, date | None]:
    start = first.day()
    end = last.day()
    # A date such as 99991231 stands for none.
    if end and end.year > _LAST_YEAR:
        end = None
    if start and start.year < _FIRST_YEAR:
        start = None
    if start and end and end < start:
        raise Unstatable(f"The dates end before they start ({last.place[-1]}).")
    return start, end


def ages(youngest: Setting, oldest: Setting, key: str) -> list[int] | None:
    low = youngest.number(0)
    high = min(oldest.number(OLDEST), OLDEST)
    if low % 1 or high % 1 or not 0 <= low <= high:
        raise Unstatable(f"The ages {low:g} to {high:g} are not a range of whole years.")
    youngest.same(key)
    if high < OLDEST:
        oldest.same(key)
    else:
        oldest.idle("nobody is older.")
    return [int(low), int(high)] if (low, high) != (0, OLDEST) else None


def sex(concepts: Setting, key: str) -> str | None:
    chosen = set(concepts.ids())
    if chosen - _SEXES.keys():
        raise Unstatable(f"Only male and female can be chosen as sexes ({concepts.place[-1]}).")
    if len(chosen) > 1:
        concepts.differs("People whose sex is recorded as neither male nor female are kept too.")
        return None
    concepts.same(key)
    return _SEXES[chosen.pop()] if chosen else None


def _demographic(operator: Setting) -> list[Keys]:
    for key in ("race", "ethnicity"):
        operator[key].must_be_unused(f"A subset cannot choose by {key}")
    age = ages(operator["ageMin"], operator["ageMax"], "subset.age")
    return [given(age=age, sex=sex(operator["gender"], "subset.sex"))]


def _limit(operator: Setting) -> list[Keys]:
    """The `Ever` limits choose an entry before they ask for observation, and the `Remaining` ones after. Dates come
    last for both."""
    shortest = operator["minimumCohortDuration"]
    if shortest.whole(0) > 0 or operator["maximumCohortDuration"]:
        raise Unstatable("A subset cannot choose by an entry's length (minimumCohortDuration, maximumCohortDuration).")
    shortest.idle("not used.")
    observed = given(prior_days=days(operator["priorTime"]), follow_up_days=days(operator["followUpTime"]))
    calendar = dates(operator["calendarStartDate"], operator["calendarEndDate"])
    dated = given(dates=any(calendar) and list(calendar))
    steps = {
        "all": [observed | dated],
        "firstEver": [{"entry": "first"}, observed | dated],
        "lastEver": [{"entry": "last"}, observed | dated],
        "earliestRemaining": [observed | {"entry": "first"}, dated],
        "latestRemaining": [observed | {"entry": "last"}, dated],
    }
    operator["priorTime"].same("subset.prior_days")
    operator["followUpTime"].same("subset.follow_up_days")
    operator["calendarStartDate"].same("subset.dates")
    operator["calendarEndDate"].same("subset.dates")
    operator["limitTo"].same("subset.entry")
    return steps[operator["limitTo"].word(list(steps), "all")]


def _offset(setting: Setting, key: str) -> int:
    offset = setting.whole(0)
    if abs(offset) > LONGEST_DAYS:
        setting.idle("it is over a century.")
    else:
        setting.same(key)
    return min(max(offset, -LONGEST_DAYS), LONGEST_DAYS)


def _windows(operator: Setting) -> Keys:
    """Older files have one window for the other cohort's start and one for its end. Newer ones have a list."""
    listed = [(window, "start") for window in operator["windows"].each()]
    listed += [(operator[f"{side}Window"], side) for side in ("start", "end") if operator[f"{side}Window"]]
    keys: Keys = {}
    for window, side in listed:
        window["negate"].must_be_unused("A subset cannot ask for an entry outside a window")
        key = "ends" if window["subsetAnchor"].is_at_end(side) else "starts"
        if key in keys:
            raise Unstatable(f"A subset has one window for when another cohort {key}, and this has two.")
        keys[key] = [_offset(window["startDay"], key), _offset(window["endDay"], key)]
        if keys[key] != sorted(keys[key]):
            raise Unstatable("A subset's window ends before it starts.")
        if window["targetAnchor"].is_at_end("start"):
            keys[f"{key}_from"] = "end"
        window["subsetAnchor"].same(key)
        window["targetAnchor"].same(f"{key}_from")
    return keys or {"starts": [-LONGEST_DAYS, LONGEST_DAYS]}


def _in_cohorts(operator: Setting, cohort: Callable[[int], Keys]) -> list[Keys]:
    windows = _windows(operator)
    others = [cohort(number) | windows for number in operator["cohortIds"].ids()]
    if not others:
        raise operator["cohortIds"].wrong("a list of cohorts")
    combination = operator["cohortCombinationOperator"]
    key = "in_" + combination.word(("any", "all"), "all")
    operator["negate"].same("subset.in_none")
    if operator["negate"].flag():
        if key == "in_all" and len(others) > 1:
            raise Unstatable("A subset cannot ask for people who are not in all of several cohorts.")
        key = "in_none"
        operator["negate"].differs(
            "Ours drops the entries that meet the other cohort. CohortGenerator drops all of that person's entries."
        )
    operator["cohortIds"].same(f"subset.{key}")
    if len(others) > 1:
        combination.same(f"subset.{key}")
    else:
        combination.idle("there is one cohort.")
    return [{key: others}]


def subset_steps(definition: Setting, cohort: Callable[[int], Keys]) -> list[Keys]:
    """The steps of a subset definition, in order. `cohort` gives the keys of another cohort, by its id."""
    steps = []
    for operator in definition["subsetOperators"].each():
        operator["name"].idle("a label.")
        operator["subsetType"].same("subset")
        match kind := operator["subsetType"].text():
            case "DemographicSubsetOperator":
                steps += _demographic(operator)
            case "LimitSubsetOperator":
                steps += _limit(operator)
            case "CohortSubsetOperator":
                steps += _in_cohorts(operator, cohort)
            case _:
                raise Unstatable(f"The kind of subset '{kind}' is not known here.")
    return [step for step in steps if step]
