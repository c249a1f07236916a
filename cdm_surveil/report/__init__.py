"""HTML from stored results alone."""

from ..errors import InputError
from ..results.manifest import Kind
from ..results.masking import mask
from ..results.model import Results
from .network import network_report
from .scan import scan_report
from .site import site_report
from .view import View


def render(results: Results, unmasked: bool = False, withhold_small: bool = False) -> str:
    """The report as one page. Masking comes first, so no figure or embedded value can hold what it hides."""
    pooled, scanned = results.facts.kind.pooled, results.facts.kind == Kind.SCAN
    if withhold_small and (unmasked or pooled or scanned):
        raise InputError(
            "--withhold-small is for a site's results of `run` or `monitor`, and cannot go with --unmasked."
        )
    view = View(results if unmasked else mask(results, withhold_small))
    return (network_report if pooled else scan_report if scanned else site_report)(view)
