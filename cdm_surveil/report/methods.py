"""The methods: the protocol in the words of its analysis plan, and what only results can say."""

from collections.abc import Iterator

from ..results.manifest import Kind
from ..results.records.outset import FEWEST_IN_THE_BASE
from ..words import designs, setting, study, testing
from ..words.diagnostics import diagnostics
from ..words.phrases import ABOUT_MARKS, Passage, listed, paragraph, plural
from ..words.scan import scan
from .progress import alpha_so_far
from .summary import primary_words
from .view import View


def _about_results(view: View) -> Iterator[str]:
    looks = view.facts.looks
    yield f"These results have {plural(len(looks), 'look')}, up to {looks[-1].cutoff}."
    if view.facts.kind.live:
        yield "Each was taken live, and its decisions stand when the data are revised."
    else:
        live = "--monitor" if view.from_counts or view.is_network else "the monitor command"
        yield (
            "They were computed in hindsight. The flat MaxSPRT boundaries use the sizes of all the looks shown, as the "
            "published studies do, though nothing else at a look uses later data. Live surveillance needs "
            f"{live}, whose past decisions stand when the data are revised."
        )
    if view.facts.amendments:
        yield "The protocol was amended. What follows describes it at the latest look, and Provenance has the changes."
    if len(view.results["review"]):
        yield "Results on true events, from a chart review or a validation study, stand beside them and decide nothing."
    if not view.from_counts:
        yield f"{ABOUT_MARKS} The analysis plan, which the document command writes, has each in full."


def _table_of_counts(view: View) -> Passage:
    protocol = view.protocol
    known = "The expected counts" if protocol.primary.spec.poisson else "The ratios of comparison time to risk time"
    sentences = [
        "The data are a table of cumulative counts.",
        setting.period_sentence(protocol),
        f"Exposures: {listed(view.exposures)}. Outcomes of interest: {listed(view.interest) or 'none'}.",
        f"The analysis is: {primary_words(view)}.",
        f"{known} are taken as known, and the events as independent unless a design effect is given.",
        "No record is seen, so the design behind the counts is not checked.",
        f"The table has {plural(len(view.controls), 'negative control')}.",
        *setting.bias_sentences(protocol),
    ]
    return Passage("The table of counts", [paragraph(sentences)])


def _pooling(view: View) -> str:
    timing = "each contributed its latest look at or before each cutoff"
    if view.facts.kind.live:
        timing = "each refresh made a look, which spent alpha in proportion to the person-time that it added"
    added = "An outcome's log likelihoods were added"
    if view.controls:
        added += ", as were each negative control's over the same sites, to which the bias was fitted"
    return f"Sites shared likelihood profiles, and {timing}. {added}. The pool was tested as one database."


def _sealed_pooling(view: View) -> str:
    added = "An outcome's log likelihoods were added"
    if view.controls:
        added += ", as were each negative control's, to which the bias was fitted"
    spent = " Each new set of sums made a look." * view.facts.kind.live
    return (
        "Every site sealed its evidence at the same cutoffs, so that only the sums over all the sites could be read. "
        f"{added}. The pool was tested as one database.{spent} No model describes how the sites differ. The scheme has "
        "had no outside audit."
    )


def _sites_biases(view: View) -> str:
    """What the pool assumes of an effect and of a bias that differ between its sites."""
    same_effect = "The pool assumes that the effect is the same at every site."
    if not view.controls:
        return same_effect
    if not view.facts.centred:
        return (
            f"{same_effect} It also assumes that the controls are spread over the sites roughly as the outcome is. If "
            "an outcome comes mostly from one small site with a bias of its own, the controls miss that bias."
        )
    return (
        f"{same_effect} Each site was centred on its own controls: an outcome's bias was moved by the difference "
        "between the sites that it comes from and those that the controls come from, and widened by the uncertainty of "
        "that difference. So the bias differs by outcome. Estimates before correction are not centred."
    )


def _hierarchy(view: View) -> str:
    priors = ", ".join(f"{name.removesuffix('_sd')} {sd:g}" for name, sd in (view.facts.priors or {}).items())
    return (
        "To describe how the sites differ, a hierarchical model drew site effects about an overall mean, learnt each "
        "site's bias distribution from its own negative controls, and drew the sites' mean biases about a shared mean "
        f"(prior SDs: {priors}). Its signal, a posterior probability of an increase above "
        f"{view.protocol.testing.threshold:g}, does not fix the chance of a false one."
    )


def _network(view: View) -> Passage:
    own_settings = (
        "Each site may have its own allowance for late records, planned events and cohort tables. Where they differ, "
        "the words above are those of one site."
    )
    if view.sealed:
        return Passage("The network", [_sealed_pooling(view), _sites_biases(view), own_settings])
    pooling = [_pooling(view), _sites_biases(view)] if view.results.has_alerts else []
    if view.has_lower_bounds:
        pooling.append(
            "A site withheld its small counts. The pool ignored its zeros, and allowed for its other counts being "
            "shown only because they were large. That understates a real effect, so an estimate of an outcome that the "
            "site has is only a lower bound. It has no upper limit and no detectable rate ratio."
        )
    return Passage("The network", [*pooling, own_settings, _hierarchy(view)])


def _alert(view: View) -> Passage:
    """The rule, whose alpha is for the whole study, and how much of that these looks have used."""
    rule = testing.alert(view.protocol)
    spent = alpha_so_far(view)
    return rule._replace(paragraphs=[*rule.paragraphs, spent]) if spent else rule


def study_methods(view: View) -> list[Passage]:
    """The methods of a site's, a network's or a table's results, by topic."""
    protocol = view.protocol
    passages = [Passage("These results", [paragraph(_about_results(view))])]
    passages += [_table_of_counts(view)] if view.from_counts else study.what_is_counted(protocol)
    if view.results.has_alerts:
        passages.append(_alert(view))
    # A network that was stored before there were alerts has only the hierarchical model.
    if view.results.has_alerts or not view.is_network:
        passages.append(testing.supporting_rules(protocol))
    if not view.from_counts:
        passages += [diagnostics(protocol), setting.handling(protocol)]
    if view.is_network:
        passages.append(_network(view))
    return passages


def scan_methods(view: View) -> list[Passage]:
    protocol = view.protocol
    period = Passage("Period", [setting.period_sentence(protocol)])
    return [
        period,
        setting.population(protocol),
        setting.exposures(protocol),
        scan(protocol),
        setting.handling(protocol),
    ]


def _rates_and_forecast(view: View) -> Iterator[str]:
    least = view.protocol.min_cell_count
    yield (
        "A day is at risk if it is eligible and the person could have an event on it. Intervals are exact Poisson "
        "ones, which take events as independent."
    )
    yield (
        "The forecast applies the rates before the study, by sex, age and season, to the risk days of the doses. Its "
        "power is that of the study's own alert, with its looks, spending and share of alpha, its late records, and "
        "the bias as its controls would estimate it. It takes an effect to multiply the rate on every risk day, and to "
        "change no dose or follow-up. An outcome with very few events before the study is taken to have had "
        f"{max(FEWEST_IN_THE_BASE, least)}. That best case is shown only where it can never be answered even so."
    )
    if view.facts.masked and least > 1:
        yield (
            f"Counts from 1 to under {least} are shown as <{least}. Others are hidden where a total would give such a "
            "count back, and neither kind is drawn in a chart. The forecast's doses and events are rounded too."
        )


def description_methods(view: View) -> list[Passage]:
    protocol = view.protocol
    return [
        Passage("Rates and forecast", list(_rates_and_forecast(view))),
        setting.timing(protocol),
        setting.late_records(protocol),
        setting.population(protocol),
        setting.exposures(protocol),
        setting.outcomes(protocol),
        *(designs.analysis(protocol, spec) for spec in protocol.primary_analyses),
        testing.alert(protocol),
    ]


def methods(view: View) -> list[str]:
    """The same as plain paragraphs."""
    of_kind = {Kind.SCAN: scan_methods, Kind.DESCRIBE: description_methods}
    passages = of_kind.get(view.facts.kind, study_methods)(view)
    return [line for passage in passages for line in passage.lines()]
