"""What a statistical analysis plan says, in the order of the HARPER template (doi:10.1002/pds.5507).

What a study does is said by `words`, as in its report. Only what a plan alone needs is written here.
"""

from collections.abc import Iterable, Iterator, Sequence
from importlib.metadata import version
from itertools import product

from ..cdm.concept_names import ConceptNames
from ..cohorts.windows import in_words
from ..protocol import Protocol
from ..protocol.cautions import protocol_cautions
from ..results.real_controls import real_rate
from ..words import designs, setting, study, testing
from ..words.atlas import Point
from ..words.diagnostics import diagnostics
from ..words.phrases import ABOUT_MARKS, Passage, capitalised, figure, listed, plural
from ..words.scan import scan
from .concepts import ConceptList, appendix, lacking
from .diagrams import diagrams
from .model import Block, Bullets, Heading, Paragraph, PlanDocument, TextTable

_OF_COHORTS = ("Cohort", "Definition")
_LEFT_TO_INVESTIGATORS = (
    "The investigators, sponsor, funding and conflicts of interest.",
    "The background, and the reasons for these outcomes, windows, controls and designs.",
    "Each database: whom it covers, how it was converted, and how well it records these exposures and outcomes.",
    "The study's size and power in each database.",
    "Ethical approval, and the protection of people and their data.",
    "Who is told of an alert, and how adverse events are reported.",
)


def _bullets(texts: Iterable[str]) -> Bullets:
    return Bullets([Point(0, text) for text in texts])


def _entries(passage: Passage, head: Sequence[str] = _OF_COHORTS) -> Iterator[Block]:
    if passage.entries:
        yield TextTable(head, (26, 74), passage.entries)


def _section(level: int, passage: Passage, head: Sequence[str] = _OF_COHORTS) -> Iterator[Block]:
    yield Heading(level, passage.topic)
    yield from map(Paragraph, passage.paragraphs)
    yield from _entries(passage, head)


def _title_page(protocol: Protocol, names: ConceptNames | None) -> Iterator[Block]:
    vocabulary = "None, as no database was given"
    if names:
        vocabulary = f"From the vocabulary {names.version}" if names.version else "From a vocabulary of unknown version"
    rows = [
        ("Study", protocol.name),
        ("Protocol digest", protocol.digest()),
        ("Written by", f"cdm-surveil {version('cdm-surveil')}, from the protocol"),
        ("Names of concepts", vocabulary),
    ]
    yield TextTable((), (22, 78), rows)
    yield Paragraph(
        "The digest is a SHA-256 of the protocol, with every cohort and list that it names. A report of this study has "
        "the same digest under Provenance. If a report's differs, that report is of another protocol."
    )


def _summary(protocol: Protocol) -> Iterator[Block]:
    yield Heading(1, "Summary")
    yield Paragraph(study.question(protocol))
    primaries = protocol.primary_analyses
    primary = listed(dict.fromkeys(f"a {designs.design_name(spec)}" for spec in primaries), "or")
    counts = (
        plural(len(protocol.exposures), "exposure"),
        f"{plural(len(protocol.outcomes), 'outcome')} of interest",
        plural(len(protocol.negative_controls), "negative control"),
    )
    supporting = len(protocol.analyses) - len(primaries)
    beside = plural(supporting, "supporting analysis", "supporting analyses") if supporting else "no other"
    yield Paragraph(
        f"{setting.period_sentence(protocol)} It follows {protocol.population.in_words()} in health records, and has "
        f"{listed(counts)}. Its primary analysis is {primary}, with {beside} beside it."
    )
    if obstacle := testing.why_no_alert(protocol):
        yield Paragraph(obstacle, stands_out=True)
    elif not protocol.testing.calibrated:
        yield Paragraph("Alerts are not calibrated: bias alone can raise one, or hide a harm.", stands_out=True)


def _amendments() -> Iterator[Block]:
    yield Heading(1, "Amendments")
    yield Paragraph(
        "An amended protocol has another digest, and so needs a new plan. Once live surveillance has taken a look, "
        "some changes are refused, such as raising alpha, dropping an outcome or moving an alert's window. Others are "
        "recorded, and if one alters an alert's test, every later report says that the false alert rate is not "
        "guaranteed. Reports keep the digest that the study began with."
    )


def _questions(protocol: Protocol) -> Iterator[Block]:
    yield Heading(1, "Questions")
    if not protocol.outcomes:
        yield Paragraph(study.question(protocol))
        return
    exposures = "; ".join(exposure.label for exposure in protocol.exposures)
    yield Paragraph(
        f"For each outcome below, and for each exposure ({exposures}), the study asks whether the outcome's rate in "
        "the risk window is raised. The measure is the rate ratio against the primary analysis's comparison."
    )
    rows = []
    for outcome, exposure in product(protocol.outcomes, protocol.exposures):
        variant = protocol.primary_for(outcome.id, exposure.id)
        label = outcome.label + f", after {exposure.label}" * (len(protocol.primary_analyses) > 1)
        null = f"Rate ratio at most {figure(protocol.null_rr(variant, outcome))}"
        tested = outcome.test and variant.spec.sequential
        rows.append((label, capitalised(in_words(variant.risk)), null if tested else "None: only estimated"))
    yield TextTable(("Outcome", "Risk window", "Null hypothesis"), (44, 28, 28), list(dict.fromkeys(rows)))


def _designs(protocol: Protocol) -> Iterator[Block]:
    yield Heading(2, "Designs and their windows")
    for spec in designs.primary_first(protocol):
        passage = designs.analysis(protocol, spec)
        yield Heading(3, passage.topic)
        yield from map(Paragraph, passage.paragraphs)
        yield from diagrams(protocol, spec)
        yield from _entries(passage)


def _estimates(protocol: Protocol) -> Iterator[Block]:
    yield Heading(2, "Estimates")
    yield Paragraph(
        "At each look, each analysis below gives a rate ratio with a 95% interval for each exposure and outcome. With "
        "enough negative controls, it is also given corrected for bias. No interval allows for repeated looks."
    )
    rows = []
    for variant in protocol.variants:
        labels = [outcome.label for outcome in protocol.outcomes if outcome.id in variant.outcomes]
        outcomes = "All" if labels and len(labels) == len(protocol.outcomes) else "; ".join(labels) or "Controls only"
        name = f"{variant.id} (primary)" if variant in protocol.primaries else variant.id
        rows.append((name, variant.describe(), outcomes))
    yield TextTable(("Id in the results", "Analysis", "Outcomes"), (25, 43, 32), rows)


def _data(protocol: Protocol) -> Iterator[Block]:
    yield Heading(1, "Data")
    yield Paragraph(
        "The study reads a database in the OMOP Common Data Model, and changes nothing in it. Its results hold no row "
        "about a person. Each report names the database, its dates and its vocabulary, and counts the untidy records "
        "that were found."
    )
    yield from _section(2, setting.late_records(protocol))
    yield from _section(2, setting.handling(protocol))


def _false_alerts(protocol: Protocol) -> str:
    rule = protocol.testing
    level = rule.alpha / protocol.family_size
    expected = protocol.alerts_watched * level
    real = protocol.alerts_watched * real_rate(level, rule.bias_df, calibrated=rule.calibrated)
    model = "the bias fits its model" if rule.calibrated else "there is no bias at all"
    words = f"With no real effect, expect up to {expected:.2g} false alerts over the whole study, if {model}."
    if f"{real:.2g}" == f"{expected:.2g}":
        return words
    return f"{words} Real negative controls from other studies, tested at this level, would give {real:.2g}."


def _limits(protocol: Protocol) -> Iterator[str]:
    yield (
        "An alert is not proof of cause, and its size is not the size of the harm: an estimate is often at its highest "
        "near the alert. It calls for a review of the cases, and for a study in other data."
    )
    yield "The lack of an alert does not show safety. A rare harm can be missed, as can one outside the risk window."
    yield (
        "A pair that could not have raised an alert at a look is reported as unwatched, as when it has too few events. "
        "Its silence says nothing."
    )
    if protocol.testing.calibrated:
        yield "Calibration allows only for the bias that an outcome shares with the controls."
    yield "Signals of other rules and analyses are supporting evidence. Among many, a few are likely by chance."


def _meaning(protocol: Protocol) -> Iterator[Block]:
    yield Heading(1, "What an alert will and will not mean")
    if obstacle := testing.why_no_alert(protocol):
        yield Paragraph(f"{obstacle} So the lack of one says nothing about safety.")
    else:
        meaning = testing.alert_meaning(classical=not protocol.testing.calibrated)
        yield Paragraph(f"An alert will mean that {meaning}. {_false_alerts(protocol)}")
        yield _bullets(_limits(protocol))
    if cautions := list(protocol_cautions(protocol)):
        yield Heading(2, "Cautions about this protocol")
        yield _bullets(caution.replace("`", "") for caution in cautions)


def _numbered(blocks: Iterable[Block]) -> Iterator[Block]:
    numbers: list[int] = []
    for block in blocks:
        if isinstance(block, Heading):
            numbers = [*numbers, 0][: block.level]
            numbers[-1] += 1
            yield Heading(block.level, f"{'.'.join(map(str, numbers))} {block.text}")
        else:
            yield block


def _sections(protocol: Protocol) -> Iterator[Block]:
    yield from _summary(protocol)
    yield from _amendments()
    yield from _section(1, setting.timing(protocol))
    yield from _questions(protocol)
    yield Heading(1, "Methods")
    yield Paragraph(f"{ABOUT_MARKS} The appendix has each in full.")
    yield from _designs(protocol)
    yield from _section(2, setting.population(protocol))
    yield from _section(2, setting.exposures(protocol), ("Exposure", "Definition"))
    yield from _section(2, setting.outcomes(protocol), ("Outcome", "Definition"))
    yield from _section(2, setting.negative_controls(protocol))
    yield Heading(1, "Analysis")
    yield from _estimates(protocol)
    yield from _section(2, testing.alert(protocol))
    yield from _section(2, testing.supporting_rules(protocol))
    yield from _section(2, diagnostics(protocol), ("Diagnostic", "Passes when"))
    if study.plans_a_scan(protocol):
        yield from _section(2, scan(protocol))
    yield from _data(protocol)
    yield from _meaning(protocol)
    yield Heading(1, "For the investigators to add")
    yield Paragraph("A registry or an ethics committee will also ask for these, which a protocol file does not hold.")
    yield _bullets(_LEFT_TO_INVESTIGATORS)


def _concepts(lists: Sequence[ConceptList], names: ConceptNames | None) -> Iterator[Block]:
    yield Heading(1, "Appendix: concepts and definitions")
    yield Paragraph("Concepts are given by their OMOP ids. Their descendants are those in each database's vocabulary.")
    if names and (missing := lacking(lists, names)):
        yield Paragraph(
            f"The vocabulary lacks {plural(len(missing), 'concept or code', 'concepts or codes')} below. Such a "
            "concept matches only records with that very id, and such a code finds nothing.",
            stands_out=True,
        )
    yield from appendix(lists, names)


def analysis_plan(protocol: Protocol, lists: Sequence[ConceptList], names: ConceptNames | None) -> PlanDocument:
    """The plan of a protocol, whose concept `lists` are named if a vocabulary has been read."""
    return PlanDocument(
        title=f"Statistical analysis plan: {protocol.name}",
        footer=f"Protocol digest {protocol.digest()}",
        blocks=[*_title_page(protocol, names), *_numbered(_sections(protocol)), *_concepts(lists, names)],
    )
