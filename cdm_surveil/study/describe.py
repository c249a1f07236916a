"""A database at a study's outset: its background rates, its people and doses, and how soon a risk would show."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from ..cdm.connect import Source
from ..cdm.description import Description, open_description
from ..errors import InputError
from ..inputs.text import some
from ..protocol import Protocol
from ..results.manifest import Kind, LookFacts, Manifest, now
from ..results.model import Results
from ..results.store import claim, publish
from .decisions import control_cautions
from .describing.assumptions import Assumptions
from .describing.forecast import Forecaster
from .describing.people import people_tables
from .describing.rates import TimeAndEvents, incidence_tables
from .workflow.options import Options, Render
from .workflow.site_results import database_facts, record_check_rows, refuse_other_study


def _refuse_if_empty(description: Description, recorded: TimeAndEvents) -> None:
    if recorded.everyone.any():
        return
    calendar = description.calendar
    keys = "`washout_days`"
    if any(calendar.protocol.population.restrictions()):
        keys = "the keys under `population`, and `washout_days`"
    raise InputError(
        f"Nobody has an eligible day from {calendar.first} to {calendar.last}, so there is nothing to describe. The "
        f"data start on {description.about.data_start}. Check {keys}."
    )


def _cautions(protocol: Protocol, recorded: TimeAndEvents) -> Iterator[str]:
    yield from control_cautions(protocol)
    if absent := [each.id for number, each in enumerate(protocol.outcomes) if not recorded.events(number).any()]:
        yield f"These outcomes have no event in eligible time: {some(absent)}. Check their concepts and domain."


def _describe(
    protocol: Protocol, source: Source, out: Path | None, options: Options, stated: Assumptions, overwrite: bool
) -> Results:
    options.progress("Reading the database", 0, 1)
    with open_description(protocol, source, options.progress) as session:
        database_id = options.database_id or session.about.name
        if out and not overwrite:
            refuse_other_study(out, protocol, database_id)
        description = session.describe(options.as_of)
    options.progress("Reading the database", 1, 1)
    recorded = TimeAndEvents(description)
    _refuse_if_empty(description, recorded)
    forecaster = Forecaster(description, recorded, stated, database_id)
    tables = incidence_tables(recorded, protocol, database_id) | people_tables(description, database_id)
    tables |= forecaster.tables(options.progress)
    tables["record_checks"] = record_check_rows(description.record_checks, database_id)
    facts = replace(
        Manifest.new(Kind.DESCRIBE, protocol),
        database=database_facts(description.about, database_id),
        looks=(LookFacts(1, description.calendar.last, now(), description.about.data_end),),
        outcome_names={outcome.id: outcome.label for outcome in protocol.outcomes},
        cautions=(*forecaster.cautions(), *_cautions(protocol, recorded), *description.cautions),
    )
    return Results.of(facts, tables)


def describe(
    protocol: Protocol,
    source: Source,
    out: Path | None,
    options: Options,
    stated: Assumptions,
    render: Render,
    overwrite: bool = False,
) -> Results:
    stated.check(protocol)
    with claim(out, Kind.DESCRIBE) if out else nullcontext():
        results = _describe(protocol, source, out, options, stated, overwrite)
        if out:
            publish(out, results, render(results))
    return results
