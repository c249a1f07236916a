"""The commands that help to write a cohort."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import console
from .options import CdmSchema, Copy, CopyDir, Db, Json, VocabularySchema


def concepts(
    text: Annotated[str, Argument(metavar="TEXT", help='Words of a name, an id, a code, or its start as "I40*".')],
    db: Db,
    domain: Annotated[str | None, Option(metavar="D", help="Only this domain, such as condition or drug.")] = None,
    limit: Annotated[int, Option(metavar="N", min=1, max=100_000, help="The most concepts to show.")] = 25,
    cdm_schema: CdmSchema = None,
    vocabulary_schema: VocabularySchema = None,
    copy: Copy = False,
    copy_dir: CopyDir = None,
    as_json: Json = False,
) -> None:
    """Find concepts by name or code, with their records in this database."""
    from ..cdm.concept_search import search_concepts
    from ..cdm.connect import Source

    found, total = search_concepts(text, Source(db, cdm_schema, vocabulary_schema, copy, copy_dir), domain, limit)
    if as_json:
        console.print_json({"total": total, "concepts": [concept._asdict() for concept in found]})
    elif not found:
        print(f"No concept matches '{text}'. Try fewer or shorter words, or a code's start with *.")
    else:
        head = "Concept", "Name", "Vocabulary", "Code", "Domain", "Status", "Maps to", "Records", "With descendants"
        rows = ((*c[:6], ", ".join(map(str, c.maps_to)), f"{c.records:,}", f"{c.with_descendants:,}") for c in found)
        console.table(head, rows)
        if total > len(found):
            print(f"These are {len(found)} of {total:,}. Add a word or --domain, or raise --limit.")


def cohort(
    definition: Annotated[
        str, Argument(metavar="DEFINITION", help="An ATLAS export, a cohort's YAML file, or a shipped cohort.")
    ],
    db: Db,
    out: Annotated[
        Path | None, Option("--out", metavar="FILE", help="Write the entries, a row each, as .csv or .parquet.")
    ] = None,
    cdm_schema: CdmSchema = None,
    vocabulary_schema: VocabularySchema = None,
    copy: Copy = False,
    copy_dir: CopyDir = None,
) -> None:
    """Count the people that each rule of a cohort keeps."""
    from ..cdm.cohort import build_cohort
    from ..cdm.connect import Source
    from ..protocol.reader import load_cohort
    from ..results.people import check_place, refuse_to_replace_a_list, write_people

    wanted = load_cohort(definition)
    if out:
        check_place(out, (".csv", ".parquet"))
        refuse_to_replace_a_list(out)
    with console.progress() as progress:
        source = Source(db, cdm_schema, vocabulary_schema, copy, copy_dir)
        built = build_cohort(wanted, source, entries=out is not None, progress=progress)
    print(f"The cohort {wanted.label}. These counts are not masked.")
    console.table(("Step", "People", "Records"), ((s.step, f"{s.people:,}", f"{s.records:,}") for s in built.steps))
    if built.concepts:
        print("The concepts with most records that meet the entry criteria:")
        rows = ((c.concept, c.name, f"{c.people:,}", f"{c.records:,}") for c in built.concepts)
        console.table(("Concept", "Name", "People", "Records"), rows)
    console.cautions(built.cautions)
    if out:
        write_people(built.entries, out)
        print(f"Wrote {len(built.entries):,} entries to {out}. They are about people: keep the file inside the site.")
