"""Where each number stands in a sealed zip, as 64-bit fixed point. That depends on the protocol and the cutoff alone.

Each look has a block: a check word, each analysis's doses, and a row for each outcome of each analysis. The next block
has a check word, two flags on the site's records, and a flag for each diagnostic of each row of interest. Last comes a
word for each pair of members, which compares their data.

Every member writes 1 as a check word, so a block whose check word sums to their number has been added up whole.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...cohorts.model import Outcome
from ...errors import InputError
from ...protocol import Protocol
from ...protocol.variants import Variant
from ...stats.kernels import Floats, Ints
from ...stats.network.centring import TERMS
from ...stats.network.summed import POINTS
from ..pooling.tally import Tally
from .keys import WORD, Words

# Stored zips name it. A change to the layout, its points or its scales needs a new one, and a reader for each.
VERSION = 1
# A row is a `Tally` and then the terms for centring. These are the bits that each number has after the binary point.
_TALLY_BITS = Tally(
    observed=0, comparison_events=0, expected=36, variance=32, repeat_variance=32, curve=np.full(len(POINTS), 32)
)
_SCALES = 2.0 ** np.hstack([*_TALLY_BITS, np.full(TERMS, 20)])
_SCALARS = len(Tally._fields) - 1


class Section(NamedTuple):
    """One exposure in one analysis. Its `outcomes`, by their numbers, are those of interest by id, then controls."""

    exposure: str
    variant: Variant
    outcomes: dict[int, Outcome]
    interest: int


class SectionNumbers(NamedTuple):
    """One section at one look, of a site or summed over the members. `centring` has shape (outcomes, TERMS)."""

    doses: int
    tallies: Sequence[Tally]
    centring: Floats


class Flags(NamedTuple):
    """A site's zeros and ones; or, summed, the numbers of sites."""

    cautioned: int
    """With a caution on their records."""
    behind: int
    """Whose data end before the cutoff."""
    failures: Sequence[Ints]
    """That fail each diagnostic, by section; shape (outcomes of interest, diagnostics)."""


def _fixed_point(numbers: Floats, members: int) -> Words:
    """Whole numbers as words. Each takes no more than its share of the range, so that no sum can overflow."""
    if not (np.abs(numbers) < 2.0**62 / members).all():
        raise InputError(
            f"An outcome has too many events to seal among {members} members. Leave out any with millions of events."
        )
    return np.rint(numbers).astype(np.int64).view(np.uint64).astype(WORD)


def _signed(words: Words) -> Ints:
    return words.astype(np.uint64).view(np.int64)


@dataclass(frozen=True)
class Layout:
    """The layout of one study at one `cutoff`, for so many `members`, with flags for these `diagnostics`."""

    protocol: Protocol
    cutoff: date
    members: int
    diagnostics: Sequence[str]

    @cached_property
    def cutoffs(self) -> list[date]:
        """Those of its looks. A last look that a site took early is one too."""
        return [*(cutoff for cutoff in self.protocol.cutoffs if cutoff < self.cutoff), self.cutoff]

    @cached_property
    def sections(self) -> list[Section]:
        """In order of id, since members may list things differently."""
        protocol = self.protocol
        sections = []
        for exposure in sorted(each.id for each in protocol.exposures):
            for variant in sorted(protocol.of_exposure(exposure).variants, key=lambda each: each.id):
                outcomes = protocol.outcomes_of(variant)
                interest = sorted((n for n in outcomes if n < len(protocol.outcomes)), key=lambda n: outcomes[n].id)
                ordered = {number: outcomes[number] for number in interest} | outcomes
                sections.append(Section(exposure, variant, ordered, len(interest)))
        return sections

    @cached_property
    def _section_sizes(self) -> list[int]:
        return [1 + len(section.outcomes) * len(_SCALES) for section in self.sections]

    @property
    def look_size(self) -> int:
        """The words in a look's block."""
        return 1 + sum(self._section_sizes)

    @property
    def size(self) -> int:
        """The words in all."""
        flags = 3 + sum(section.interest for section in self.sections) * len(self.diagnostics)
        return len(self.cutoffs) * self.look_size + flags + self.pairs

    @property
    def pairs(self) -> int:
        return math.comb(self.members, 2)

    def look_words(self, sections: Sequence[SectionNumbers]) -> Words:
        """A site's block of one look."""
        numbers = [np.ones(1)]
        for section in sections:
            tallies = np.array([np.hstack(tally) for tally in section.tallies]).reshape(-1, len(_SCALES) - TERMS)
            numbers += [np.array([section.doses]), (np.hstack([tallies, section.centring]) * _SCALES).ravel()]
        return _fixed_point(np.concatenate(numbers), self.members)

    def flag_words(self, flags: Flags) -> Words:
        """A site's block of flags."""
        failures = (each.ravel() for each in flags.failures)
        return _fixed_point(np.concatenate([[1.0, flags.cautioned, flags.behind], *failures]), self.members)

    def whole_looks(self, total: Words) -> Iterator[tuple[date, list[Words]]]:
        """From the sum of all members: the cutoff of each look that they all hold, and its words by section."""
        for number, cutoff in enumerate(self.cutoffs):
            block = total[number * self.look_size : (number + 1) * self.look_size]
            if block[0] == self.members:
                yield cutoff, np.split(block[1:], np.cumsum(self._section_sizes)[:-1])

    def summed_flags(self, total: Words) -> Flags | None:
        """From the sum of all members; None if it is not that."""
        block = _signed(total[len(self.cutoffs) * self.look_size : -self.pairs])
        if block[0] != self.members:
            return None
        failures = block[3:].reshape(-1, len(self.diagnostics))
        ends = np.cumsum([section.interest for section in self.sections])
        return Flags(cautioned=int(block[1]), behind=int(block[2]), failures=np.split(failures, ends[:-1]))


def section_numbers(words: Words) -> SectionNumbers:
    """The numbers in one section's words."""
    signed = _signed(words)
    rows = signed[1:].reshape(-1, len(_SCALES)) / _SCALES
    tallies = [Tally._make([*row[:_SCALARS].tolist(), row[_SCALARS:-TERMS]]) for row in rows]
    return SectionNumbers(doses=int(signed[0]), tallies=tallies, centring=rows[:, -TERMS:])
