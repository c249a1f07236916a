"""A site's side: its results as numbers on the layout, masked for the members, in a zip."""

import json
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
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
from ...results.manifest import Kind, Manifest
from ...results.model import Results
from ...results.schema import ESTIMATE
from ...results.store import digest
from ...stats import Profile
from ...stats.kernels import Floats, Ints
from ...stats.network.centring import SiteBias, site_bias, site_terms
from ...stats.network.summed import at_points
from ..pooling.parts import Part, SiteTables, parts_at_cutoffs
from ..pooling.tally import Tally, tally_of
from .keys import WORD, Member, PrivateKey, Sealing, Words, read_members, read_private_key, record_sealing
from .layout import VERSION, Flags, Layout, Section, SectionNumbers
from .zips import FEWEST_MEMBERS, Seal, sealed_files

# The pool has its own checks of these two.
_FLAGGED = tuple(name for name in DIAGNOSTICS if name not in ("power", "systematic_error"))
_MEAN_STEP = 0.02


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


def _sealable_cutoffs(results: Results) -> list[date]:
    """Those of the site's looks that added data.

    Were some members to seal the same data again under a later cutoff, the sum would grow by the others' counts alone.
    """
    data_end = results.facts.site.data_end
    cutoffs = results.estimates["cutoff"].unique().sort().to_list()
    return [cutoff for before, cutoff in zip([date.min, *cutoffs], cutoffs, strict=False) if before < data_end]


def _chosen_cutoff(results: Results, wanted: date | None) -> date:
    site = results.facts.site
    cutoffs = _sealable_cutoffs(results)
    cutoff = wanted or cutoffs[-1]
    if cutoff not in cutoffs:
        raise InputError(
            f"{site.id} has no look with new data at {cutoff}; its latest are at {', '.join(map(str, cutoffs[-6:]))}. "
            "The members must seal a cutoff that they all have. `run --as-of` takes a look that `monitor` missed."
        )
    if site.data_end < cutoff:
        warnings.warn(
            f"The data end on {site.data_end}, before the cutoff {cutoff}, which cannot be sealed again with more.",
            InputWarning,
            stacklevel=4,
        )
    return cutoff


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


def _centring(controls: Sequence[Profile], sizes: Floats) -> Floats:
    """The site's terms for centring, from rough figures: a few exact sums over a few sites could be solved for each."""
    exact = site_bias(controls)
    variance, spread = _coarse(np.array([exact.variance, exact.spread])).tolist()
    rough = SiteBias(mean=round(exact.mean / _MEAN_STEP) * _MEAN_STEP, variance=variance, spread=spread)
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
        centring=_centring([part.for_bias for part in own[section.interest :] if part], sizes),
    )


def _failures(results: Results, section: Section, cutoff: date) -> Ints:
    """Whether each diagnostic fails for each outcome of interest. None does where a blind keeps it from the pool."""
    keys = {"exposure": section.exposure, "analysis": section.variant.id}
    rows = results.estimates.filter(cutoff=cutoff, **keys)
    blinded = set(rows.filter(status="blinded").join(results["profiles"], on=ESTIMATE, how="anti")["outcome"])
    failed: dict[str | None, list[str]] = defaultdict(list)
    # The table is of the latest look. Only some results say what failed at an earlier one.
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


def _plain_words(results: Results, layout: Layout, key: PrivateKey, binding: str) -> Words:
    """The site's words before they are masked.

    A look that it lacks is filled with noise of its own. With zeros there, the sum would be that of fewer sites.
    """
    looks = _look_numbers(results, layout)
    if looks[-1] is None:
        raise InputError(
            f"The look at {layout.cutoff} lacks some of the protocol's analyses or outcomes, which were added later. "
            "Seal a later cutoff, or results from `run --as-of`."
        )
    blocks = [
        key.noise(f"{binding} {cutoff}", layout.look_size) if numbers is None else layout.look_words(numbers)
        for cutoff, numbers in zip(layout.cutoffs, looks, strict=True)
    ]
    failures = [_failures(results, section, layout.cutoff) for section in layout.sections]
    facts = results.facts
    flags = Flags(cautioned=bool(facts.record_cautions), behind=facts.site.data_end < layout.cutoff, failures=failures)
    return np.concatenate([*blocks, layout.flag_words(flags)])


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
    results: Results, key_file: Path, member_files: Sequence[Path], cutoff: date | None
) -> dict[str, bytes]:
    """The files of a site's sealed zip at this cutoff, by default its latest. The key's record has it by then."""
    key = read_private_key(key_file)
    members = _members(key.member, member_files)
    protocol = results.protocol
    _refuse_unsealable(protocol)
    results = with_usable_id(results)
    seal = Seal(
        layout=VERSION,
        protocol=digest(json.dumps(shared_by_sites(protocol), sort_keys=True).encode()),
        analyses=tuple(sorted(variant.id for variant in protocol.variants)),
        diagnostics=_FLAGGED,
        cutoff=_chosen_cutoff(results, cutoff),
        members=members,
        sender=key.member,
    )
    layout = Layout(protocol, seal.cutoff, len(members), seal.diagnostics)
    if layout.size * WORD.itemsize > (MOST_MEGABYTES - 100) * MEGABYTE:
        raise InputError(
            f"A sealed zip of this study would pass {MOST_MEGABYTES:,} MB. Give the protocol fewer analyses or looks."
        )
    plain = _plain_words(results, layout, key, seal.binding)
    sealing = Sealing(
        study=protocol.name,
        cutoff=seal.cutoff,
        members=seal.members_digest,
        binding=seal.binding,
        data=digest(plain.tobytes()),
    )
    words = key.masked(plain, members, seal.binding)
    record_sealing(key_file, sealing)
    return sealed_files(_in_the_clear(results, seal.cutoff), seal, words, _readme(results, seal, layout.size), key)
