"""Array types, and the small array operations that the designs share."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def ints(frame: pl.DataFrame, *columns: str) -> list[Ints]:
    return [frame[column].to_numpy().astype(np.int64) for column in columns]


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The ranges of whole numbers with these starts and lengths, end to end."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
