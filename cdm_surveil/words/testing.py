"""The alert, and the rules that stand beside it."""

from collections.abc import Iterator

from ..decide.calibration import FEWEST_CONTROLS
from ..protocol import Protocol
from ..protocol.analyses import HistoricalComparator
from ..protocol.counts import CountsProtocol
from .phrases import Passage, figure, paragraph, plural


def why_no_alert(protocol: Protocol) -> str | None:
    """Why the protocol can raise no alert, whatever the data; None if it can."""
    if not protocol.alerts_watched:
        return "No alert can be raised, as no outcome of interest is tested."
    if not any(spec.sequential for spec in protocol.primary_analyses):
        return "No alert can be raised, as the primary analysis makes no sequential test."
    if protocol.testing.calibrated and len(protocol.negative_controls) < FEWEST_CONTROLS:
        return f"No alert can be raised, as there are fewer than the {FEWEST_CONTROLS} negative controls that it needs."
    return None


def alert_meaning(*, classical: bool) -> str:
    """What an alert means, as the end of a sentence."""
    if classical:
        return (
            "there were more events than chance and repeated testing readily explain. It is not calibrated, so bias "
            "alone may have raised it"
        )
    return "there were more events than chance, repeated testing and the bias seen in the controls readily explain"


def _boundary(protocol: Protocol) -> Iterator[str]:
    testing = protocol.testing
    yield (
        "An alert is raised when the events on risk days in the primary analysis reach an exact boundary, which is "
        "computed at each look from the data so far."
    )
    if testing.calibrated:
        yield "The boundary allows for the posterior predictive distribution of the controls' bias."
    else:
        yield "The boundary makes no allowance for bias. So alerts are not calibrated, as the protocol declares."
    if protocol.primary.dose:
        yield f"Only dose {protocol.primary.dose} can raise one."
    if any(len(spec.risk) > 1 for spec in protocol.primary_analyses):
        yield "Only the first risk window can raise one."
    margin = f"The null hypothesis is a rate ratio of at most {figure(testing.null_rr)}"
    if any(each.null_rr for each in protocol.analyses) or any(each.null_rr for each in protocol.outcomes):
        margin += ", except where an analysis or an outcome has its own margin"
    yield f"{margin}."
    yield f"An alert or a signal needs at least {plural(testing.min_events, 'event')} on risk days."
    if testing.start_testing:
        yield f"Looks before {testing.start_testing} are estimated, but raise no alert and no live signal."


def _alpha(protocol: Protocol) -> str:
    alpha = f"The one-sided alpha is {figure(protocol.testing.alpha)} over all looks"
    if protocol.testing.family == "outcome":
        return f"{alpha}, for each exposure and outcome."
    each = protocol.testing.alpha / protocol.family_size
    tests = plural(protocol.family_size, "test")
    return f"{alpha}, for the whole study. It is divided equally among {tests}, at {each:.3g} each."


def _share_by_t(protocol: Protocol) -> str:
    """The share of alpha that may have been spent, where no MaxSPRT boundary sets it."""
    if protocol.testing.open_ended:
        return "t / (t + 1)"
    return "t" if protocol.testing.rho == 1 else f"t to the power {figure(protocol.testing.rho)}"


def _time(protocol: Protocol) -> str:
    if protocol.horizon:
        return f"the time since the study's start, in horizons of {protocol.horizon}"
    return "the share of the study period that the data have covered"


def _by_events(protocol: Protocol) -> Iterator[str]:
    expects = (spec.against_history or isinstance(spec, HistoricalComparator) for spec in protocol.primary_analyses)
    kinds = dict.fromkeys("expected" if each else "informative" for each in expects)
    events = f"{' or '.join(kinds)} events so far"
    if planned := protocol.testing.planned_events:
        yield f"Here t is an outcome's {events}, over the {figure(planned)} that are planned."
    else:
        yield f"Here t is {_time(protocol)}."
    if any(outcome.planned_events for outcome in protocol.outcomes):
        yield f"For an outcome with planned events of its own, t is its {events} over that number."
    if isinstance(protocol, CountsProtocol):
        return
    if any(spec.against_history for spec in protocol.primary_analyses):
        yield "An outcome with no event in the history expects none, and spends by time."
    yield (
        f"A pool of several sites takes no account of planned events. Its share is {_share_by_t(protocol)}, where t "
        f"is {_time(protocol)}."
    )


def _spending(protocol: Protocol) -> Iterator[str]:
    testing = protocol.testing
    if testing.spending == "maxsprt":
        yield "By a look at time t, a test may have spent the alpha that a flat continuous MaxSPRT boundary would have."
    else:
        yield f"By a look at time t, the share of its alpha that a test may have spent is {_share_by_t(protocol)}."
    if testing.planned_events or any(outcome.planned_events for outcome in protocol.outcomes):
        yield from _by_events(protocol)
    else:
        yield f"Here t is {_time(protocol)}."
    if testing.open_ended:
        yield "So alpha never runs out, and testing needs no end."
    elif protocol.period.end:
        yield "Testing ends when t reaches 1, or at the study's end, where any alpha that is left is spent."
    else:
        yield "Testing ends when t reaches 1."


def alert(protocol: Protocol) -> Passage:
    paragraphs = [paragraph(_boundary(protocol)), paragraph([_alpha(protocol), *_spending(protocol)])]
    if obstacle := why_no_alert(protocol):
        paragraphs.insert(0, f"{obstacle} The rule is as follows all the same.")
    return Passage("The alert", paragraphs)


def supporting_rules(protocol: Protocol) -> Passage:
    testing = protocol.testing
    null = "the fitted normal null" if testing.calibration == "fitted" else "the predictive distribution of the bias"
    sentences = [
        "Three more rules are applied in every analysis that makes a sequential test. Their signals are supporting "
        "evidence.",
        f"MaxSPRT has a one-sided alpha of {figure(testing.alpha)} for each exposure, outcome and analysis, with no "
        "allowance for their number. Live, it spends that gradually, as an alert does. In hindsight it has one flat "
        "boundary for all looks.",
        f"Calibrated MaxSPRT (Schuemie et al. 2023) also allows for {null}.",
        f"The Bayesian rule (Bu et al. 2024) has a normal prior of SD {figure(testing.prior_sd)} on the log rate "
        "ratio. It signals when, after bias correction, the posterior probability that the null hypothesis is false "
        f"exceeds {figure(testing.threshold)}. It does not hold alpha.",
    ]
    if len(protocol.negative_controls) < FEWEST_CONTROLS:
        sentences.append("The last two rest on negative controls, and so give no result here.")
    return Passage("Supporting rules", [paragraph(sentences)])
