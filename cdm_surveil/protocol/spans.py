"""The population time that a design asks of the database."""

from typing import Literal, NamedTuple

# The last day of a window that outlasts any study.
FOR_GOOD = 200_000


class Span(NamedTuple):
    """Days whose at-risk time and events the database adds up for a design.

    - `history` and `study`: everyone's eligible days in those periods.
    - `visit`: `window` after one random outpatient visit a person in `history`.
    - `anchor`: `window` after the doses in `history` of the vaccine whose id is `anchor`.
    - `risk`: `window` after counted doses. `later`: the same, ended by the next dose. With `dose`, only doses of that
      number.
    - `first`: the day of each person's first counted dose.
    - `gaps`: the days of `risk` that lie between two records of one era, and so are risk days only once the second is
      known.
    - `dosed`: the study's days from a person's first dose in it. `lingering`: those before, while an earlier dose's
      `window` lasts.

    With `exposed`, only the days of `history`, `visit` or `anchor` that lie in `window` after a dose from before the
    study. With `after_any_dose`, only those of `history` or `study` that lie in `window` after a dose of any exposure,
    counted or not; a gap in treatment lies in it for as long as a refill could still close it. With `by_date`, the
    history's dates are kept, as those of the other kinds always are.
    """

    kind: Literal["history", "study", "visit", "anchor", "risk", "later", "first", "gaps", "dosed", "lingering"]
    window: tuple[int, int] = (0, 0)
    dose: int | None = None
    exposed: bool = False
    by_date: bool = False
    after_any_dose: bool = False
    anchor: str | None = None

    @property
    def in_history(self) -> bool:
        return self.kind in ("history", "visit", "anchor")

    @property
    def daily(self) -> bool:
        return self.by_date or not self.in_history

    @property
    def by_exposure(self) -> bool:
        return self.exposed or not (self.in_history or self.kind == "study")

    @property
    def whole(self) -> "Span":
        """The span of which an `exposed` one, one `after_any_dose`, or `gaps`, is a part."""
        if self.kind == "gaps":
            return self._replace(kind="risk")
        window = self.window if self.kind in ("visit", "anchor") else (0, 0)
        return self._replace(exposed=False, after_any_dose=False, window=window)

    def after_doses(self, last_day: int) -> "Span":
        """Its part from the day of any dose to this day after it."""
        return self._replace(window=(0, last_day), after_any_dose=True)
