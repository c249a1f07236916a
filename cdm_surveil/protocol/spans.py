"""The population time that a design asks of the database."""

from typing import Literal, NamedTuple


class Span(NamedTuple):
    """Days whose at-risk time and events the database adds up for a design.

    - `history` and `study`: everyone's eligible days in those periods.
    - `visit`: `window` after one random outpatient visit a person in `history`.
    - `risk`: `window` after counted doses. `later`: the same, ended by the next dose. With `dose`, only doses of that
      number.
    - `gaps`: the days of `risk` that lie between two records of one era, and so are risk days only once the second is
      known.
    - `dosed`: the study's days from a person's first dose in it. `lingering`: those before, while an earlier dose's
      `window` lasts.

    With `exposed`, only the days of `history` or `visit` that lie in `window` after a dose from before the study. With
    `by_date`, their dates are kept, as those of the other kinds always are.
    """

    kind: Literal["history", "study", "visit", "risk", "later", "gaps", "dosed", "lingering"]
    window: tuple[int, int] = (0, 0)
    dose: int | None = None
    exposed: bool = False
    by_date: bool = False

    @property
    def in_history(self) -> bool:
        return self.kind in ("history", "visit")

    @property
    def daily(self) -> bool:
        return self.by_date or not self.in_history

    @property
    def by_exposure(self) -> bool:
        return self.exposed or not (self.in_history or self.kind == "study")

    @property
    def whole(self) -> "Span":
        """The span of which an `exposed` one, or `gaps`, is a part."""
        if self.kind == "gaps":
            return self._replace(kind="risk")
        return self._replace(exposed=False, window=self.window if self.kind == "visit" else (0, 0))
