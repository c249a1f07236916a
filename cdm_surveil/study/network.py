"""A network's results from its sites' exports: every look in hindsight, or one live look at a time."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..protocol import Protocol
from ..results.exchange import is_sealed
from ..results.journal import publish_with_journal
from ..results.ledger import Ledger
from ..results.manifest import Kind
from ..results.masking import blind
from ..results.model import Results
from ..results.store import claim
from .pooling import looks
from .pooling.exports import Export, common_protocol, read_exports, rereads_controls, with_ledgers_primary
from .pooling.pool import Settings, pool_looks
from .workflow.amendments import changes_to_record
from .workflow.live import Deliver, MonitorOutcome, Outlets, Reach, amend_ledger, conclude
from .workflow.options import Render

# The first format whose networks refused sites with different primary analyses.
_FIRST_WITH_ONE_PRIMARY = 3
_REREAD = "The controls now follow a later release's reading of their file."


class _Step(NamedTuple):
    """What some zips bring to a live network: the protocol, its `changes`, and a look if they hold anything new."""

    protocol: Protocol
    changes: list[str]
    look: Results | None
    controls_reread: bool = False


def _in_hindsight(paths: Sequence[Path], settings: Settings) -> Results:
    if any(map(is_sealed, paths)):
        # Only sealed zips need the extra that this imports.
        from .sealing import members, pool

        zips = members.read_members_zips(paths)
        return pool.pool_sealed(members.sealed_protocol(zips, None), zips, settings)
    exports = read_exports(paths)
    protocol = common_protocol(exports)
    return pool_looks(protocol, exports, looks.in_hindsight(exports, protocol), settings)


def pool_network(paths: Sequence[Path], out: Path | None, settings: Settings, render: Render) -> Results:
    """Pool the exports at every cutoff that a site has; or, if they are sealed, that all have."""
    with claim(out, Kind.NETWORK) if out else nullcontext():
        results = blind(_in_hindsight(paths, settings))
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


def _refuse_other_kind(ledger: Ledger, exports: Sequence[Export], *, sealed: bool) -> None:
    if ledger.looks and bool(ledger.looks[0].facts.sealed) != sealed:
        kinds = {True: "sealed", False: "open"}
        raise InputError(
            f"{ledger.folder} began with {kinds[not sealed]} zips, and those of "
            f"{', '.join(export.site for export in exports)} are {kinds[sealed]}. Pool them into another folder."
        )


def _open_step(paths: Sequence[Path], ledger: Ledger, settings: Settings, amend: str | None) -> _Step:
    exports = read_exports(paths)
    _refuse_other_kind(ledger, exports, sealed=False)
    earlier = ledger.entries[-1].protocol if ledger.entries else None
    inherited = earlier is not None and ledger.entries[0].facts.format_version < _FIRST_WITH_ONE_PRIMARY
    protocol = common_protocol(with_ledgers_primary(exports, earlier) if earlier and inherited else exports, earlier)
    reread = earlier is not None and rereads_controls(exports, earlier, protocol)
    changes = changes_to_record(ledger, protocol, amend, controls_reread=reread)
    due = looks.next_live(exports, [look.facts.looks[-1] for look in ledger.looks], protocol)
    look = pool_looks(protocol, exports, [due], settings, ledger) if due else None
    return _Step(protocol, changes, look, reread)


def _sealed_step(paths: Sequence[Path], ledger: Ledger, settings: Settings, amend: str | None) -> _Step:
    from .sealing import members, pool

    zips = members.read_members_zips(paths)
    _refuse_other_kind(ledger, [each.export for each in zips], sealed=True)
    protocol = members.sealed_protocol(zips, ledger.entries[-1].protocol if ledger.entries else None)
    if ledger.looks:
        members.refuse_other_than_ledgers(zips, ledger.looks[-1].facts)
    changes = changes_to_record(ledger, protocol, amend)
    due = not ledger.looks or zips[0].seal.cutoff > ledger.looks[-1].facts.looks[-1].cutoff
    return _Step(protocol, changes, pool.pool_sealed(protocol, zips, settings, ledger) if due else None)


def monitor_network(
    paths: Sequence[Path],
    out: Path,
    settings: Settings,
    render: Render,
    amend: str | None,
    deliver: Deliver | None = None,
) -> MonitorOutcome:
    """Take a live look if the exports hold anything that the ledger's last look did not."""
    with claim(out, Kind.NETWORK_MONITOR):
        ledger = Ledger.open(out)
        if ledger.looks:
            _refuse_other_settings(ledger, settings)
        take_step = _sealed_step if any(map(is_sealed, paths)) else _open_step
        step = take_step(paths, ledger, settings, amend)
        amend_ledger(ledger, step.protocol, step.changes, amend or (_REREAD if step.controls_reread else None))
        covered = (step.look or ledger.looks[-1]).facts.looks[-1].covered
        return conclude(ledger, step.protocol, step.look, Outlets(render, deliver), Reach(covered))
