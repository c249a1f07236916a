"""A site's side: its results as numbers on the layout, masked for the members, in a zip."""

import json
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from ...designs import count_model_of
from ...errors import InputError, InputWarning
from ...evidence import NO_HISTORY, CountModel
from ...inputs.text import MEGABYTE
from ...protocol import Protocol
from ...protocol.compare import shared_by_sites
from ...results.amended import inherited_cautions
from ...results.diagnostics import DIAGNOSTICS
from ...results.exchange import MOST_MEGABYTES, with_usable_id
from ...results.ledger import Ledger
from ...results.manifest import Kind, Manifest
from ...results.masking import blind
from ...results.model import Results
from ...results.schema import ESTIMATE
from ...results.store import digest
from ...stats import Profile
from ...stats.kernels import Floats, Ints
from ...stats.network.centring import SiteCentre, site_centre, site_terms
from ...stats.network.summed import at_points
from ..pooling.parts import Part, SiteTables, parts_at_cutoffs
from ..pooling.tally import Tally, tally_of
from .keys import (
    WORD,
    Member,
    PrivateKey,
    Sealing,
    Words,
    has_revised,
    read_members,
    read_private_key,
    read_record,
    record_sealing,
)
from .layout import VERSION, Flags, Layout, Section, SectionNumbers
from .zips import FEWEST_MEMBERS, Seal, sealed_files

# The pool has its own checks of these two.
_FLAGGED = tuple(name for name in DIAGNOSTICS if name not in ("power", "systematic_error"))
_MEAN_STEP = 0.02
# The share of the days since the look before that a default cutoff may lack. Records often stop a few days short.
_MOST_MISSING = 0.1


def _refuse_unsealable(protocol: Protocol) -> None:
    for spec in protocol.analyses:
        if count_model_of(spec) is CountModel.NORMAL:
            raise InputError(
                f"The analysis {spec.id} ({spec.design} with event_dependent) cannot be sealed. It has no count to add "
                "up, and a sum of its estimates could give each site's counts back. Run the study without it."
            )


def _members(own: Member, files: Sequence[Path]) -> tuple[Member, ...]:
    """The site itself and those in the files, once each."""
    members = tuple(sorted({own, *(member for path in files for member in read_members(path))}))
    if len(members) < FEWEST_MEMBERS:
        raise InputError(
            f"A sealed sum needs at least {FEWEST_MEMBERS} members, or one could subtract its own numbers and read the "
            f"other's. This has only {' and '.join(map(str, members))}. Give each member's .pub file with --member."
        )
    return members


def _chosen_cutoff(results: Results, wanted: date | None) -> date:
    """The cutoff that is `wanted`; by default the latest that the data reach, since it cannot be sealed again."""
    site = results.facts.site
    cutoffs = results.estimates["cutoff"].unique().sort().to_list()
    before_each = dict(zip(cutoffs, [results.protocol.period.start - timedelta(1), *cutoffs], strict=False))
    # Were some members to seal the same data again under a later cutoff, the sum would grow by the others' alone.
    with_new_data = [cutoff for cutoff, before in before_each.items() if before < site.data_end]
    usable_end = site.data_end - timedelta(results.protocol.lag_days)
    reached = [
        cutoff for cutoff, before in before_each.items() if cutoff - usable_end <= _MOST_MISSING * (cutoff - before)
    ]
    if wanted is None and not reached:
        raise InputError(
            f"The usable data of {site.id} end on {usable_end}, well before the first cutoff. A cutoff is sealed only "
            f"once, so wait for more data; or, if none will come, add --cutoff {cutoffs[0]}."
        )
    cutoff = wanted or reached[-1]
    if cutoff not in with_new_data:
        raise InputError(
            f"{site.id} has no look with new data at {cutoff}; its latest are at "
            f"{', '.join(map(str, with_new_data[-6:]))}. The members must seal a cutoff that they all have. "
            "`run --as-of` takes a look that `monitor` missed."
        )
    if site.data_end < cutoff:
        warnings.warn(
            f"The data end on {site.data_end}, before the cutoff {cutoff}, which cannot be sealed again with more.",
            InputWarning,
            stacklevel=4,
        )
    return cutoff


def _as_they_were(results: Results, folder: Path | None, cutoff: date) -> Results:
    """A live study's results as its look at this cutoff left them, before any later amendment or caution."""
    if not results.facts.kind.live or cutoff == results.facts.looks[-1].cutoff:
        return results
    if folder is None:
        raise InputError("To seal an earlier look of a live study, give its folder, which has the ledger.")
    ledger = Ledger.open(folder)
    count = 1 + next(n for n, entry in enumerate(ledger.entries) if cutoff in [k.cutoff for k in entry.facts.looks])
    return blind(Ledger(folder, ledger.entries[:count], ledger.heads[:count]).results())


def _coarse(values: Floats) -> Floats:
    """The nearest powers of the square root of 2. Zero stays."""
    with np.errstate(divide="ignore"):
        return np.asarray(2 ** (np.round(2 * np.log2(values)) / 2))


def _size(part: Part | None, tally: Tally, kind: CountModel, least: int) -> float:
    """The information on an outcome, which is in proportion to a count. All counts under `least` give the same."""
    if part is None or not part.for_bias.informative:
        return 0.0
    events = part.row.comparison_events if kind is CountModel.POISSON else tally.observed + tally.comparison_events
    return tally.variance * least / 2 / events if events and events < least else tally.variance


def _centring(controls: Sequence[Profile], sizes: Floats, df: float | None) -> Floats:
    """The site's terms for centring, from rough figures: a few exact sums over a few sites could be solved for each."""
    exact = site_centre(controls, df)
    variance, spread = _coarse(np.array([exact.variance, exact.spread])).tolist()
    rough = SiteCentre(mean=round(exact.mean / _MEAN_STEP) * _MEAN_STEP, variance=variance, spread=spread)
    return site_terms(rough, _coarse(sizes))


def _tally(part: Part | None, kind: CountModel) -> Tally:
    """A control is given once, as it shows the bias. A second sum, without a site that screened it, would tell."""
    if part is None or (part.row.is_control and not part.for_bias.informative):
        return Tally()
    tally = tally_of(part, kind)
    if part.row.is_control and part.row.reason == NO_HISTORY:
        return tally._replace(curve=at_points(part.for_bias))
    return tally


def _section_numbers(section: Section, parts: dict[str, Part], protocol: Protocol) -> SectionNumbers:
    least = protocol.min_cell_count
    kind = count_model_of(section.variant.spec)
    own = [parts.get(outcome.id) for outcome in section.outcomes.values()]
    tallies = [_tally(part, kind) for part in own]
    sizes = np.array([_size(part, tally, kind, least) for part, tally in zip(own, tallies, strict=True)])
    # A blinded row has no doses, so only a control is sure to have them.
    with_doses = [part.row for part in parts.values() if part.row.is_control or not protocol.diagnostics.blind]
    return SectionNumbers(
        doses=max((row.doses or 0 for row in with_doses), default=0),
        tallies=tallies,
        centring=_centring(
            [part.for_bias for part in own[section.interest :] if part], sizes, protocol.testing.bias_df
        ),
    )


def _failures(results: Results, section: Section, cutoff: date) -> Ints:
    """Whether each diagnostic fails for each outcome of interest. None does where a blind keeps it from the pool."""
    keys = {"exposure": section.exposure, "analysis": section.variant.id}
    rows = results.estimates.filter(cutoff=cutoff, **keys)
    blinded = set(rows.filter(status="blinded").join(results["profiles"], on=ESTIMATE, how="anti")["outcome"])
    failed: dict[str | None, list[str]] = defaultdict(list)
    # The table is of the latest look. A `run` says what failed at an earlier one only if it blinds or screens.
    if cutoff == results.facts.looks[-1].cutoff or rows["failed_diagnostics"].has_nulls():
        for outcome, name in results.diagnostics.filter(status="FAIL", **keys).select("outcome", "diagnostic").rows():
            failed[outcome].append(name)
    else:
        failed |= dict(rows.select("outcome", pl.col("failed_diagnostics").str.split(",")).rows())
    interest = [outcome.id for outcome in section.outcomes.values()][: section.interest]
    flags = [
        [outcome not in blinded and name in (*failed[None], *failed[outcome]) for name in _FLAGGED]
        for outcome in interest
    ]
    return np.array(flags, dtype=np.int64)


def _look_numbers(results: Results, layout: Layout) -> list[list[SectionNumbers] | None]:
    """The site's numbers at each look; None where it has not got all of that look."""
    looks: list[list[SectionNumbers]] = [[] for _ in layout.cutoffs]
    for section in layout.sections:
        keys = {"exposure": section.exposure, "analysis": section.variant.id}
        tables = SiteTables(results.estimates.filter(**keys), results["profiles"].filter(**keys), least_shown=0)
        for held, cutoff, found in zip(looks, layout.cutoffs, parts_at_cutoffs(tables, layout.cutoffs), strict=True):
            parts = {outcome: part for outcome, part in (found or {}).items() if part.row.cutoff == cutoff}
            if all(outcome.id in parts for outcome in section.outcomes.values()):
                held.append(_section_numbers(section, parts, results.protocol))
    return [held if len(held) == len(layout.sections) else None for held in looks]


def _held_looks(results: Results, layout: Layout, record: Sequence[Sealing]) -> dict[date, Words]:
    """The words of each look that the site has. An earlier one is left out if it was sealed with other numbers."""
    held = {}
    for cutoff, numbers in zip(layout.cutoffs, _look_numbers(results, layout), strict=True):
        if numbers is None:
            continue
        words = layout.look_words(numbers)
        if cutoff == layout.cutoff or not has_revised(record, results.protocol.name, cutoff, digest(words.tobytes())):
            held[cutoff] = words
    if layout.cutoff not in held:
        raise InputError(
            f"The look at {layout.cutoff} lacks some of the protocol's analyses or outcomes. Seal a later cutoff, or "
            "results from `run --as-of`."
        )
    return held


def _flags(results: Results, layout: Layout) -> Flags:
    return Flags(
        cautioned=bool(results.facts.record_cautions),
        behind=results.facts.site.data_end < layout.cutoff,
        failures=[_failures(results, section, layout.cutoff) for section in layout.sections],
    )


def _masked_words(results: Results, seal: Seal, key: PrivateKey, key_file: Path) -> Words:
    """The site's words, which the key's record has by then."""
    layout = Layout(results.protocol, seal.cutoff, len(seal.members), seal.diagnostics)
    if layout.size * WORD.itemsize > (MOST_MEGABYTES - 100) * MEGABYTE:
        raise InputError(
            f"A sealed zip of this study would pass {MOST_MEGABYTES:,} MB. Give the protocol fewer analyses or looks."
        )
    held = _held_looks(results, layout, read_record(key_file))
    # With zeros for a look that the site lacks, the sum would be that of fewer sites.
    blocks = [
        held[cutoff] if cutoff in held else key.noise(f"{seal.binding} {cutoff}", layout.look_size)
        for cutoff in layout.cutoffs
    ]
    plain = np.concatenate([*blocks, layout.flag_words(_flags(results, layout))])
    version = results.facts.looks[-1].data_version or key.member.key
    words = key.masked(np.concatenate([plain, key.comparisons(version, seal.members)]), seal.members, seal.binding)
    sealing = Sealing(
        study=results.protocol.name,
        cutoff=seal.cutoff,
        members=seal.members_digest,
        binding=seal.binding,
        data=digest(plain.tobytes()),
        looks={cutoff: digest(block.tobytes()) for cutoff, block in held.items()},
    )
    record_sealing(key_file, sealing)
    return words


def _in_the_clear(results: Results, cutoff: date) -> Manifest:
    """The manifest of the zip. It starts afresh, so that nothing is in it but what is named here."""
    facts = results.facts
    return replace(
        Manifest.new(Kind.SEALED, results.protocol),
        protocol=facts.protocol,
        # The data's own dates can be those of one person's records.
        database=replace(facts.site, data_start=results.protocol.period.start, data_end=cutoff),
        outcome_names=facts.outcome_names,
        lasting_cautions=inherited_cautions([facts]),
    )


def _readme(results: Results, seal: Seal, words: int) -> str:
    """What leaves the site, in words."""
    members = "".join(f"\n  {member}" + ", this site" * (member == seal.sender) for member in seal.members)
    return (
        f"Study {results.protocol.name}, database {results.facts.site.id}, sealed at the cutoff {seal.cutoff}: "
        f"{words:,} numbers, which are noise until the zips of all these members are added up:{members}\n\n"
        "Check each fingerprint with its site. The sum gives the network's counts and likelihoods, and how many sites "
        "fail each diagnostic. It is not masked. The other members, acting together, could take their own numbers from "
        "it and read this site's.\n\n"
        "In the clear are only the protocol, the outcomes' names, the members' public keys, and the database's name "
        "and vocabulary version. The zip's size depends on none of the results. The scheme has had no outside "
        "audit: see docs/sealed-sums.md.\n"
    )


def seal_results(
    results: Results, folder: Path | None, *, key_file: Path, member_files: Sequence[Path], cutoff: date | None
) -> dict[str, bytes]:
    """The files of a site's sealed zip, from its results and the `folder` that holds them, if one does."""
    key = read_private_key(key_file)
    members = _members(key.member, member_files)
    cutoff = _chosen_cutoff(results, cutoff)
    results = with_usable_id(_as_they_were(results, folder, cutoff))
    protocol = results.protocol
    _refuse_unsealable(protocol)
    seal = Seal(
        layout=VERSION,
        protocol=digest(json.dumps(shared_by_sites(protocol), sort_keys=True).encode()),
        analyses=tuple(sorted(variant.id for variant in protocol.variants)),
        diagnostics=_FLAGGED,
        cutoff=cutoff,
        members=members,
        sender=key.member,
    )
    words = _masked_words(results, seal, key, key_file)
    return sealed_files(_in_the_clear(results, cutoff), seal, words, _readme(results, seal, len(words)), key)
