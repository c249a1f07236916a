"""Where `sql/`, `cohorts/` and `protocols/` are: inside the package in a wheel, beside it in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
_ROOT = _PACKAGE / "_shipped" if (_PACKAGE / "_shipped").is_dir() else _PACKAGE.parent

SQL = _ROOT / "sql"
COHORTS = _ROOT / "cohorts"
OUTCOME_SETS = COHORTS / "sets"
PROTOCOLS = _ROOT / "protocols"


def files(folder: Path, suffix: str) -> dict[str, Path]:
    """The shipped files of one kind, by the name that a protocol or a command calls them."""
    return {path.stem: path for path in sorted(folder.glob(f"*{suffix}"))}
