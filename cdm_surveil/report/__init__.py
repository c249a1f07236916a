"""The page and the workbook, from stored results alone."""

from ..errors import InputError
from ..results.hiding import hide_further, without_pools_of_unseen_counts
from ..results.manifest import Kind
from ..results.masking import mask
from ..results.model import Results
from .description import description_report
from .network import network_report
from .scan import scan_report
from .site import site_report
from .view import View


def view_to_show(results: Results, *, unmasked: bool, withhold_small: bool) -> View:
    """What a reader may see of the results. Every document starts here, so none can hold what masking hides.

    Even unmasked, a view has no table that does not declare its masking and its blinding.
    """
    kind = results.facts.kind
    if withhold_small and (unmasked or kind.pooled or kind in (Kind.SCAN, Kind.DESCRIBE)):
        raise InputError(
            "--withhold-small is for a site's results of `run` or `monitor`, and cannot go with --unmasked."
        )
    if unmasked:
        # A network has only its sites' masked counts, and has no right to unmask them. Sealed sums are its own.
        return View(without_pools_of_unseen_counts(results))
    return View(hide_further(mask(results, withhold_small), results))


def render(results: Results, unmasked: bool = False, withhold_small: bool = False) -> str:
    """The report as one page."""
    view = view_to_show(results, unmasked=unmasked, withhold_small=withhold_small)
    if view.is_network:
        return network_report(view)
    if view.facts.kind == Kind.SCAN:
        return scan_report(view)
    if view.facts.kind == Kind.DESCRIBE:
        return description_report(view)
    return site_report(view)
