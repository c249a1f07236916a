"""A whole study: all its passages, or the few that fit a screen."""

from ..protocol import Protocol
from ..protocol.scan import Scan
from . import designs, setting, testing
from .diagnostics import diagnostics
from .phrases import Passage, listed, plural
from .scan import scan

_MOST_NAMED = 6


def _names(labels: list[str], noun: str) -> str:
    return listed(labels, "or") if len(labels) <= _MOST_NAMED else f"any of {plural(len(labels), noun)}"


def question(protocol: Protocol) -> str:
    exposures = _names([exposure.label for exposure in protocol.exposures], "exposure")
    if not protocol.outcomes:
        return f"How biased is each analysis of {exposures}, going by outcomes that are believed to be unaffected?"
    outcomes = _names([outcome.label for outcome in protocol.outcomes], "outcome")
    others = "chance, repeated testing and bias" if protocol.testing.calibrated else "chance and repeated testing"
    return f"Is {outcomes} more common after {exposures} than {others} can explain?"


def plans_a_scan(protocol: Protocol) -> bool:
    """Any protocol can be scanned, but only one with settings for it shows that a scan is meant."""
    return protocol.scan != Scan()


def what_is_counted(protocol: Protocol) -> list[Passage]:
    """All that comes before the tests."""
    return [
        setting.timing(protocol),
        setting.late_records(protocol),
        setting.population(protocol),
        setting.exposures(protocol),
        setting.outcomes(protocol),
        setting.negative_controls(protocol),
        *(designs.analysis(protocol, spec) for spec in designs.primary_first(protocol)),
    ]


def in_full(protocol: Protocol) -> list[Passage]:
    passages = [*what_is_counted(protocol), testing.alert(protocol), testing.supporting_rules(protocol)]
    passages.append(diagnostics(protocol))
    if plans_a_scan(protocol):
        passages.append(scan(protocol))
    return [*passages, setting.handling(protocol)]


def in_short(protocol: Protocol) -> list[Passage]:
    """What decides an alert, without the definitions of the cohorts."""
    passages = [Passage("Question", [question(protocol)]), setting.population(protocol)]
    if protocol.lag_days or any(map(protocol.completeness_of, protocol.all_outcomes)):
        passages.append(setting.late_records(protocol))
    passages += [*(designs.analysis(protocol, spec) for spec in protocol.primary_analyses), testing.alert(protocol)]
    return [passage._replace(entries=()) for passage in passages]
