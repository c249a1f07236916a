"""A study in hindsight: every look, from one reading of the database."""

import shutil
from contextlib import nullcontext
from datetime import date
from importlib.metadata import version
from pathlib import Path

from ..cdm.connect import Source
from ..cdm.extract import open_session
from ..errors import InputError
from ..protocol import Protocol
from ..results.manifest import Kind
from ..results.masking import blind
from ..results.model import Results
from ..results.schema import FORMAT_VERSION
from ..results.store import WORK, claim, digest, publish, read_manifest
from .workflow.options import Options, Render
from .workflow.site_results import analyse


def _cutoffs(protocol: Protocol, as_of: date | None) -> list[date]:
    cutoffs = [cutoff for cutoff in protocol.cutoffs if cutoff <= (as_of or date.max)]
    if not cutoffs:
        raise InputError(f"The first look is on {protocol.cutoffs[0]}, after --as-of {as_of}. Give a later date.")
    return cutoffs


def _refuse_other_study(out: Path, protocol: Protocol, database_id: str) -> None:
    earlier = read_manifest(out)
    if earlier and (earlier.protocol["name"], earlier.site.id) != (protocol.name, database_id):
        raise InputError(
            f"{out} holds the study {earlier.protocol['name']} on the database {earlier.site.id}. "
            "Choose another folder, or add --overwrite to replace it."
        )


def run(
    protocol: Protocol, source: Source, out: Path | None, options: Options, render: Render, overwrite: bool = False
) -> Results:
    cutoffs = _cutoffs(protocol, options.as_of)
    with claim(out, Kind.RUN) if out else nullcontext():
        options.progress("Reading the database", 0, 3)
        with open_session(protocol, source, options.progress) as session:
            database_id = options.database_id or session.about.name
            if out and not overwrite:
                _refuse_other_study(out, protocol, database_id)
            survey = session.take_survey(cutoffs[-1])
            if problem := survey.empty_population or survey.missing_exposures(cutoffs[-1]):
                raise InputError(problem)
            extraction = session.extract(survey, cutoffs[-1], options.progress)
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
        results = blind(analyse(protocol, extraction, cutoffs, options, work=work))
        if out:
            options.progress("Writing the report", 0, 1)
            publish(out, results, render(results))
            shutil.rmtree(out / WORK, ignore_errors=True)
            options.progress("Writing the report", 1, 1)
    return results
