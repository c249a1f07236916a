"""What a pool may claim when some of its sites export with `--withhold-small`.

`results.lower_bounds` has the rule, as the pools that earlier releases stored are read under it too.
"""

from collections.abc import Sequence
from dataclasses import replace

from ...results.lower_bounds import as_lower_bounds, withholding_caution
from ...results.model import Results
from .exports import Export


def allowing_for_withheld(pooled: Results, exports: Sequence[Export]) -> Results:
    """The pool of these exports with a caution of each that withholds, and without the claims that it cannot make."""
    sites = [export.site for export in exports if export.results.facts.withheld]
    facts = replace(pooled.facts, cautions=(*pooled.facts.cautions, *map(withholding_caution, sites)))
    return as_lower_bounds(Results.of(facts, pooled.tables), sites)
