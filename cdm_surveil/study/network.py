"""A network's results from its sites' exports: every look in hindsight, or one live look at a time."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path

from ..errors import InputError
from ..results.journal import publish_with_journal
from ..results.ledger import Ledger
from ..results.manifest import Kind
from ..results.masking import blind
from ..results.model import Results
from ..results.store import claim
from .pooling import looks
from .pooling.exports import common_protocol, read_exports, rereads_controls
from .pooling.pool import Settings, pool_looks
from .workflow.amendments import changes_to_record
from .workflow.live import Deliver, MonitorOutcome, Outlets, Reach, amend_ledger, conclude
from .workflow.options import Render

_REREAD = "The controls now follow a later release's reading of their file."


def pool_network(paths: Sequence[Path], out: Path | None, settings: Settings, render: Render) -> Results:
    """Pool the exports at every cutoff that a site has."""
    exports = read_exports(paths)
    protocol = common_protocol(exports)
    with claim(out, Kind.NETWORK) if out else nullcontext():
        results = blind(pool_looks(protocol, exports, looks.in_hindsight(exports, protocol), settings))
        if out:
            results = publish_with_journal(out, results, render)
    return results


def _refuse_other_settings(ledger: Ledger, settings: Settings) -> None:
    """Refuse priors or rate ratios under which the ledger's looks could not be read side by side."""
    first = ledger.looks[0].facts
    if (first.priors, first.above) != (asdict(settings.priors), settings.above):
        priors = ", ".join(f"{name} {sd:g}" for name, sd in (first.priors or {}).items())
        above = ", ".join(f"{rr:g}" for rr in first.above or ())
        raise InputError(
            f"{ledger.folder} began with other priors ({priors}) or another --above ({above}). Give those again; to "
            "try others, pool the zips into another folder without --monitor."
        )


def monitor_network(
    paths: Sequence[Path],
    out: Path,
    settings: Settings,
    render: Render,
    amend: str | None,
    deliver: Deliver | None = None,
) -> MonitorOutcome:
    """Take a live look if the exports hold anything that the ledger's last look did not."""
    exports = read_exports(paths)
    with claim(out, Kind.NETWORK_MONITOR):
        ledger = Ledger.open(out)
        earlier, taken = [entry.protocol for entry in ledger.entries], [look.facts.looks[-1] for look in ledger.looks]
        protocol = common_protocol(exports, earlier[-1] if earlier else None)
        if taken:
            _refuse_other_settings(ledger, settings)
        reread = bool(earlier) and rereads_controls(exports, earlier[-1], protocol)
        changes = changes_to_record(ledger, protocol, amend, controls_reread=reread)
        due = looks.next_live(exports, taken, protocol)
        look = pool_looks(protocol, exports, [due], settings, ledger) if due else None
        amend_ledger(ledger, protocol, changes, amend or (_REREAD if reread else None))
        return conclude(ledger, protocol, look, Outlets(render, deliver), Reach((due or taken[-1]).covered))
