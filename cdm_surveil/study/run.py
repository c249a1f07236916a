"""A study in hindsight: every look, from one reading of the database."""

import shutil
from contextlib import ExitStack
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

from ..cdm.connect import Source
from ..cdm.extract import open_session
from ..errors import InputError
from ..protocol import Protocol
from ..results.journal import publish_with_journal
from ..results.manifest import Kind
from ..results.masking import blind
from ..results.model import Results
from ..results.schema import FORMAT_VERSION
from ..results.store import WORK, claim, digest
from .aftermath.verdicts import Reviews
from .workflow.options import Options, Render, cutoffs_up_to
from .workflow.site_results import analyse, refuse_other_study, review
from .workflow.tasks import workers_for


def run(
    protocol: Protocol, source: Source, out: Path | None, options: Options, render: Render, overwrite: bool = False
) -> Results:
    cutoffs, reviews = cutoffs_up_to(protocol, options.as_of), Reviews.of(protocol)
    with ExitStack() as stack:
        if out:
            stack.enter_context(claim(out, Kind.RUN))
        workers = stack.enter_context(workers_for(protocol, len(cutoffs), options))
        options.progress("Reading the database", 0, 2)
        with open_session(protocol, source, options.progress) as session:
            database_id = options.database_id or session.about.name
            if out and not overwrite:
                refuse_other_study(out, protocol, database_id)
            cutoffs = cutoffs_up_to(protocol, options.as_of, session.about.data_end)
            extraction = session.extract(cutoffs[-1], options.progress)
        if problem := extraction.survey.obstacle(protocol, cutoffs[-1]):
            raise InputError(problem)
        extraction = replace(extraction, survey=extraction.survey.noting_missing_exposures(cutoffs[-1]))
        key = [
            protocol.digest(),
            extraction.data_version(),
            version("cdm-surveil"),
            FORMAT_VERSION,
            database_id,
            cutoffs,
            sorted(extraction.survey.concept_names.items()),
        ]
        work = out / WORK / digest(repr(key).encode())[:24] if out else None
        results = analyse(protocol, extraction, cutoffs, options, workers, work=work)
        if reviews:
            results = Results(results.manifest, results.tables | {"review": review(extraction, results, reviews)})
        results = blind(results)
        if out:
            options.progress("Writing the report", 0, 1)
            results = publish_with_journal(out, results, render)
            shutil.rmtree(out / WORK, ignore_errors=True)
            options.progress("Writing the report", 1, 1)
    return results
