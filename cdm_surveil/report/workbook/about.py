"""What a workbook is of: the banner on every sheet, and the sheet of provenance, cautions and methods."""

import textwrap
from collections.abc import Iterator
from typing import NamedTuple

from ...results.manifest import LookFacts
from .. import summary
from .. import wording as w
from ..methods import methods
from ..view import View
from .model import Column, Content, Sheet, prose

# A row cannot be made tall enough to show many more characters.
_LONGEST_ENTRY = 2_000


class Entry(NamedTuple):
    """A line of the sheet."""

    topic: str
    text: str


def _masking(view: View) -> str:
    least = view.protocol.min_cell_count
    if not view.facts.masked or least <= 1:
        return f"Small counts are not masked. {w.inside_only(network=view.is_network)}."
    if view.facts.withheld:
        return f"Everything derived from a count under {least} is withheld."
    return f"Counts from 1 to under {least} are shown as <{least}."


def _for_inside(view: View) -> str | None:
    if len(view.results["statuses"]):
        return w.HAS_NOTES
    return w.for_inside(network=view.is_network) if view.estimates_tell_counts else None


def banner(view: View) -> str:
    """What must go with any table that is copied or printed alone."""
    simulated = "Simulated data. Nothing here is a finding about a real vaccine, drug or person."
    reach = f"As of {view.facts.looks[-1].cutoff}." if view.facts.looks else None
    return prose(simulated if view.synthetic else None, _masking(view), _for_inside(view), reach)


def _provenance(view: View) -> Iterator[Entry]:
    facts = view.facts
    yield Entry("Study", view.protocol.name)
    yield Entry("Protocol digest", view.protocol.digest())
    if facts.first_protocol_digest:
        yield Entry("Protocol digest at the first look", facts.first_protocol_digest)
    made = f"cdm-surveil {facts.package_version} {facts.kind}, {facts.created}; format version {facts.format_version}"
    yield Entry("Made by", made)
    if view.from_counts:
        yield Entry("Source", "A table of counts")
        return
    for site in facts.sites or [facts.site]:
        source = f"{site.source_name or 'Unnamed'}; data from {site.data_start} to {site.data_end}"
        key = f"; sealed with the key {site.sealed_with}" * bool(site.sealed_with)
        yield Entry(f"Database {site.id}", f"{source}; vocabulary {site.vocabulary_version or 'unknown'}{key}")


def _reading(view: View) -> Iterator[Entry]:
    hides = view.facts.masked and view.protocol.min_cell_count > 1
    yield Entry("Small counts", prose(_masking(view), w.WHY_HIDDEN if hides else None, _for_inside(view)))
    yield Entry(
        "Figures",
        "Cells hold numbers as they are rounded on the report's page. A dash means that there is no value, or that it "
        "is left out; it never means zero. \u221e is an estimate or a limit with no upper bound.",
    )


def _cautions(view: View) -> Iterator[Entry]:
    for caution in view.facts.cautions:
        yield Entry("Caution", caution)
    for amendment in view.facts.amendments or ():
        lines = [f"{amendment.reason} (recorded {amendment.recorded})", *amendment.changes]
        yield Entry(f"Amendment after look {amendment.after_look}", "\n".join(lines))


def _look(look: LookFacts) -> Entry:
    facts = [f"Cutoff {look.cutoff}"]
    if look.taken:
        facts.append(f"taken {look.taken}")
    if look.sites:
        facts.append(f"sites, with data up to: {summary.members(look)}")
    elif look.data_end:
        facts.append(f"data up to {look.data_end}")
    if look.accepted_refresh:
        facts.append(f"data that did not look whole were accepted: {look.accepted_refresh.reason}")
    return Entry(f"Look {look.look}", "; ".join(facts))


def _methods(paragraph: str) -> Iterator[Entry]:
    for number, part in enumerate(textwrap.wrap(prose(paragraph), _LONGEST_ENTRY, break_on_hyphens=False)):
        yield Entry("Methods, continued" if number else "Methods", part)


def about(view: View) -> Sheet[Entry]:
    """The last sheet of every workbook."""
    entries = [*_provenance(view), *_cautions(view), *_reading(view)]
    entries += [entry for paragraph in methods(view) for entry in _methods(paragraph)]
    # In hindsight, every look is of the same data.
    if view.facts.kind.live or view.is_network:
        entries += map(_look, view.facts.looks)
    columns: list[Column[Entry]] = [
        Column("Topic", Content.NAME, lambda entry: entry.topic),
        Column("Details", Content.PARAGRAPHS, lambda entry: entry.text),
    ]
    return Sheet("About", f"{view.protocol.name}: about these tables", columns, entries)
