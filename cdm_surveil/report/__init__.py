"""HTML from stored results alone."""

from ..errors import InputError
from ..results.masking import mask
from ..results.model import Results
from .network import network_report
from .site import site_report
from .view import View


def render(results: Results, unmasked: bool = False, withhold_small: bool = False) -> str:
    """The report as one page. Masking comes first, so no figure or embedded value can hold what it hides."""
    pooled = results.facts.kind.pooled
    if withhold_small and (unmasked or pooled):
        raise InputError("--withhold-small is for a site's results, and cannot go with --unmasked.")
    view = View(results if unmasked else mask(results, withhold_small))
    return network_report(view) if pooled else site_report(view)
