"""Other vaccines: how many doses have one within the risk window, and each co-exposure's own estimate."""

from ..cohorts.windows import in_words
from ..protocol.analyses import SelfControlled
from ..results.hiding.ties import HIDDEN
from ..results.records import CoExposureEstimate, OtherVaccineShare
from . import wording as w
from .page import Item, table
from .view import View

_WORTH_NAMING = 0.05
_KINDS = {"any": "", "before": "", "exposure": "Exposure", "co_exposure": "Co-exposure"}


def _share(row: OtherVaccineShare) -> float | None:
    """The stored share is also blank where only `same_day` is masked, which it says nothing of."""
    return row.doses / row.counted if row.doses >= 0 and row.counted > 0 else None


def shares_table(view: View, exposure: str) -> Item | None:
    rows = (
        (
            row.name or row.vaccine,
            _KINDS.get(row.kind, f"Concept {row.vaccine}"),
            w.count(row.doses),
            w.percent(_share(row)),
            w.count(row.same_day),
        )
        for row in view.rows(OtherVaccineShare, exposure=exposure)
    )
    caption = f"Doses of {view.exposures[exposure]} with another vaccine within the risk window"
    return table(("Vaccine", "Known as", "Doses", "Share", "On the same day"), rows, caption)


def _label(view: View, co_exposure: str) -> str:
    return next((each.label for each in view.protocol.co_exposures if each.id == co_exposure), co_exposure)


def _estimate(row: CoExposureEstimate) -> str:
    if row.status != "ok":
        return "Not estimable"
    if row.log_rr is None:
        return "Masked, as it rests on a small count"
    return w.interval(row.log_rr, row.log_ci_low, row.log_ci_high)


def co_exposures_table(view: View, exposure: str, **keys: str) -> Item | None:
    """The co-exposures' estimates beside an exposure. `keys` may name an analysis and an outcome."""
    rows = (
        (
            *([] if keys else [view.results.label(row.outcome), row.analysis]),
            _label(view, row.co_exposure),
            in_words((row.first_day, row.last_day)).capitalize(),
            w.count(row.observed),
            _estimate(row),
        )
        for row in view.rows(CoExposureEstimate, exposure=exposure, **keys)
    )
    head = *([] if keys else ["Outcome", "Analysis"]), "Co-exposure", "Window", "Events", "Rate ratio (95% interval)"
    return table(head, rows, "Co-exposures in the same model, neither corrected for bias nor tested")


def _may_be_common(row: OtherVaccineShare) -> bool:
    """A hidden count may be of nearly every dose, so hiding it must not silence the doubt."""
    is_hidden = row.doses == HIDDEN or (row.doses > 0 and row.counted == HIDDEN)
    return is_hidden or (_share(row) or 0) >= _WORTH_NAMING


def _in_words(share: float | None) -> str:
    return "a hidden share" if share is None else f"{share:.0%}"


def _commonest(rows: list[OtherVaccineShare]) -> str:
    """The commonest of these vaccines, as a clause. Where a count is hidden, it is not known which that is."""
    if hidden := [row for row in rows if row.doses == HIDDEN]:
        return f", such as {hidden[0].name or hidden[0].vaccine}"
    commonest = max(rows, key=lambda row: row.doses, default=None)
    return f", most often {commonest.name or commonest.vaccine}" if commonest else ""


def doubt_of_alert(view: View, exposure: str, analysis: str) -> str | None:
    """What other vaccines leave unknown of an alert; None where few doses have one."""
    rows = [row for row in view.rows(OtherVaccineShare, exposure=exposure) if _may_be_common(row)]
    shares = {row.kind: _share(row) for row in rows if row.kind in ("any", "before")}
    which = _commonest([row for row in rows if row.kind not in shares])
    when = {"any": f"within the risk window{which}", "before": "just before it"}
    if not shares:
        return None
    if "any" not in shares:
        when["before"] = "just before the risk window"
    had = "; ".join(f"{_in_words(share)} of doses had one {when[kind]}" for kind, share in shares.items())
    spec = view.variants[analysis].spec
    fitted = spec.co_exposures if isinstance(spec, SelfControlled) else ()
    allowed = "only for " + " and ".join(each.label for each in fitted) if fitted else "for none"
    return f"Whether another vaccine explains it: {had}. This analysis allows {allowed}."
