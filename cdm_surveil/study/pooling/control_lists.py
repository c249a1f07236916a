"""One file of negative controls, as different releases read it. Their sites are pooled on the latest reading.

Version 0.1 took every row as a control with its descendants, whatever the file said of exclusions, descendants, targets
or kinds of control. Version 0.2 took each concept of a codelist as a control, and so does a live study that it began.
A zip holds only the list that was read, so that is all there is to judge by.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...cohorts.controls import ungrouped
from ...cohorts.model import Control
from ...inputs.text import some
from ...results.model import Results


class ControlList(NamedTuple):
    """A protocol's controls. Their names are left out, as a codelist's are not its concepts'."""

    controls: tuple[Control, ...]
    of_first_release: bool = False

    @classmethod
    def of(cls, controls: Sequence[Control], of_first_release: bool = False) -> "ControlList":
        return cls(tuple(control.model_copy(update={"name": ""}) for control in controls), of_first_release)

    @classmethod
    def in_results(cls, results: Results) -> "ControlList":
        # A later release stamps its own format on what it exports, but leaves the protocol as it was written.
        written = results.facts.protocol.get("negative_controls", ())
        return cls.of(results.protocol.negative_controls, any("descendants" not in control for control in written))

    def is_earlier_reading_of(self, later: "ControlList") -> bool:
        if self.controls == later.controls or later.of_first_release or any(c.domain for c in later.controls):
            return False
        apart = tuple(ungrouped(later.controls))
        if self.of_first_release:
            return bool(apart) and {c.concept for c in apart} <= {c.concept for c in self.controls}
        return any(control.is_group for control in later.controls) and self.controls == apart

    def parts_of(self, pooled: "ControlList") -> dict[str, list[str]] | None:
        """The ids of its controls that make up each of the pool's; None if the two lists are the same."""
        if not self.is_earlier_reading_of(pooled):
            return None
        return {str(control.concept): list(map(str, control.concepts)) for control in pooled.controls}


def reading_cautions(site: str, own: ControlList, pooled: ControlList) -> Iterator[str]:
    """What a reader should know of a site whose `own` list is an earlier reading of the pool's."""
    if not own.is_earlier_reading_of(pooled):
        return
    wanted = {control.concept: control for control in ungrouped(pooled.controls)}
    again = "Run the study there again with this release."
    if extra := [str(control.concept) for control in own.controls if control.concept not in wanted]:
        yield (
            f"{site} ran version 0.1, and has controls that the pool lacks and leaves out: {some(extra)}. That version "
            "kept a list's exposure controls. If these are something else, the sites' lists differ."
        )
    if any(wanted.get(control.concept, control) != control for control in own.controls):
        yield (
            f"{site} ran version 0.1, whose controls have all their descendants and no exclusions. If what it should "
            f"have left out is affected by the exposure, the bias is overstated and a harm may be missed. {again}"
        )
    if any(control.is_group for control in pooled.controls):
        yield (
            f"{site} has a control for each concept of a codelist, and the pool takes only the largest of "
            f"each codelist's. So the bias is less well known, which costs power. {again}"
        )
