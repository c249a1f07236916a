"""A study: a harm, and a protocol made from one value of each option."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from cdm_surveil.cohorts.model import Control, Exposure, Outcome
from cdm_surveil.protocol import Protocol
from cdm_surveil.protocol.analyses import Analysis, Cox
from cdm_surveil.protocol.population import Population
from cdm_surveil.protocol.propensity import Propensity
from cdm_surveil.protocol.settings import Diagnostics, Testing

from .options import DESIGNS, OPTIONS
from .worlds import (
    CONTROLS,
    DOSES,
    DRUG,
    HARM_DAYS,
    HARMS,
    ILLNESS,
    OTHER_ILLNESS,
    OTHER_VACCINE,
    STUDY_DAYS,
    Harm,
    day,
)

Study = Mapping[str, str]
"""The labels of the values that were chosen, by the names of their options. It always has the design."""

_FIRST_VALUES = {
    design: {name: option.first for name, option in OPTIONS.items() if option.applies_to(design)} for design in DESIGNS
}
_SECTIONS = {
    name: Analysis if option.model and issubclass(option.model, Analysis) else option.model
    for name, option in OPTIONS.items()
}
# Where the study's analysis is marked primary, this one comes before it. Its window misses the harm.
_DECOY = {"id": "decoy", "design": "sccs", "risk": [200, 210]}


def completed(study: Study) -> dict[str, str]:
    """The study with a value for each option of its design: that chosen, else that suggested, else the first."""
    first = _FIRST_VALUES[study["design"]]
    suggested: dict[str, str] = {}
    for name, label in study.items():
        suggested |= OPTIONS[name].suggests.get(label, {})
    return first | {name: label for name, label in suggested.items() if name in first} | dict(study)


def in_words(study: Study) -> str:
    """The harm, the design and what differs from the first values, as the command takes them."""
    shown = (name for name in OPTIONS if name in study and (study[name] != OPTIONS[name].first or "." not in name))
    return " ".join(f"{name}={study[name]}" for name in shown)


def harm_of(study: Study) -> Harm:
    return HARMS[completed(study)["harm"]]


def _cohort(concept: int, keys: dict[str, Any]) -> dict[str, Any]:
    imported = "atlas" in keys or "cohort_table" in keys
    return {"id": str(concept)} | ({} if imported else {"concepts": [concept]}) | keys


def protocol_of(study: Study, controls: Sequence[int] = CONTROLS) -> Protocol:
    """The study's protocol, whose last outcome is the harmed one. Raises ValidationError if the reader refuses it."""
    keys: dict[Any, dict[str, Any]] = defaultdict(dict)
    for name, label in completed(study).items():
        option = OPTIONS[name]
        if option.values[label] is not None:
            keys[_SECTIONS[name]][option.key] = option.values[label]
    analysis = {"id": "analysis"} | keys[Analysis] | ({"propensity": keys[Propensity]} if keys[Propensity] else {})
    exposures = [_cohort(DRUG, keys[Exposure])]
    analyses = [_DECOY, analysis] if analysis["primary"] else [analysis]
    if "exposures" in analysis:
        # The study's first analysis is then another exposure's primary one, and must not take this one's alert away.
        exposures.append(_cohort(OTHER_VACCINE, {}))
        analyses.insert(0, _DECOY | {"id": "another", "exposures": [str(OTHER_VACCINE)], "primary": True})
    return Protocol.model_validate(
        {
            "name": "hidden-harms",
            "period": {"start": day(0), "end": day(STUDY_DAYS - 1)},
            "population": keys[Population],
            "exposures": exposures,
            "outcomes": [_cohort(OTHER_ILLNESS, {}), _cohort(ILLNESS, keys[Outcome])],
            "negative_controls": [{"concept": concept} | keys[Control] for concept in controls],
            "analyses": analyses,
            "testing": keys[Testing],
            "diagnostics": keys[Diagnostics],
        }
        | keys[Protocol]
    )


def alert_window(protocol: Protocol) -> tuple[int, int]:
    """The risk days on which the harmed outcome's alert is tested."""
    return (protocol.outcomes[-1].risk or protocol.analyses[-1].risk)[0]


def asks_to_look(protocol: Protocol, harm: Harm) -> bool:
    """Whether the harm follows a dose that the exposure counts, on days of the window that the outcome is given.

    These two say what question the study asks, so a harm outside them is not hidden: nobody asked about it. Every other
    key says how to answer the question, and excuses nothing.
    """
    exposure = protocol.exposures[0]
    counted = set(exposure.dose_numbers or range(1, DOSES + 1))
    if exposure.new_user_days or any(subset.entry == "first" for subset in exposure.subset):
        counted &= {1}
    if any(subset.entry == "last" for subset in exposure.subset):
        counted &= {DOSES}
    if counted and isinstance(protocol.primary.spec, Cox):
        # A cohort's window follows its entry, and a caution says so.
        counted = {min(counted)}
    first, last = alert_window(protocol)
    return bool(counted.intersection(harm.after_doses)) and first <= HARM_DAYS[1] and HARM_DAYS[0] <= last


def can_be_run(study: Study) -> bool:
    """Whether the reader accepts its protocol, and that asks to look where the harm is."""
    if not study.keys() <= _FIRST_VALUES[study["design"]].keys():
        return False
    try:
        protocol = protocol_of(study, CONTROLS[:1])
    except ValidationError:
        return False
    return asks_to_look(protocol, harm_of(study))
