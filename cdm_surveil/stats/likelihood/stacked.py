"""Many profiles end to end, so that one call of a kernel serves all the outcomes at a look."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..kernels import Floats, Ints, Mask, kernel
from . import count_model, cubic
from .profile import Profile, counts_of, curve_of, interval_end, normal_quantile


class Curves(NamedTuple):
    """Profiles' piecewise cubics: curve i is rows[starts[i]:starts[i + 1]], and is highest at peaks[i].

    `kinked` is 1 for one that is made of straight lines.
    """

    rows: Floats
    starts: Ints
    peaks: Floats
    kinked: Ints


class ExactForms(NamedTuple):
    """The `count_model` of each profile that is `exact`, with the `top` of its log likelihood.

    Its terms are those from starts[i] to starts[i + 1] of `logits` and `weights`.
    """

    exact: Mask
    observed: Floats
    expected: Floats
    top: Floats
    starts: Ints
    logits: Floats
    weights: Floats


def starts_of(parts: Sequence[Floats]) -> Ints:
    """Where each of these arrays starts when they are put end to end, and where the last one stops."""
    return np.cumsum([0, *map(len, parts)])


def stack_curves(profiles: Sequence[Profile]) -> Curves:
    cubics, peaks, _, smooth = zip(*map(curve_of, profiles), strict=True)
    return Curves(
        rows=np.concatenate(cubics),
        starts=starts_of(cubics),
        peaks=np.array(peaks),
        kinked=1 - np.array(smooth, dtype=np.int64),
    )


def stack_exact_forms(profiles: Sequence[Profile]) -> ExactForms:
    exact, counts, top = zip(*map(counts_of, profiles), strict=True)
    observed, expected, logits, weights = zip(*counts, strict=True)
    return ExactForms(
        exact=np.array(exact),
        observed=np.array(observed),
        expected=np.array(expected),
        top=np.array(top),
        starts=starts_of(logits),
        logits=np.concatenate(logits),
        weights=np.concatenate(weights),
    )


@kernel
def curve_at(curves: Curves, i: int) -> Floats:
    return curves.rows[curves.starts[i] : curves.starts[i + 1]]


@kernel
def _counts_at(forms: ExactForms, i: int) -> count_model.Counts:
    terms = slice(forms.starts[i], forms.starts[i + 1])
    return forms.observed[i], forms.expected[i], forms.logits[terms], forms.weights[terms]


@kernel
def heights_and_scores_at(curves: Curves, forms: ExactForms, points: Floats) -> Floats:
    """Each profile's log likelihood less its maximum, and its slope, at its own row of `points`.

    The shape is (2, profiles, points).
    """
    values = np.empty((2, points.shape[0], points.shape[1]))
    for i in range(points.shape[0]):
        for j in range(points.shape[1]):
            if forms.exact[i]:
                height, score, _ = count_model.at(_counts_at(forms, i), points[i, j])
                height -= forms.top[i]
            else:
                height, score, _ = cubic.at(curve_at(curves, i), points[i, j])
            values[0, i, j] = height
            values[1, i, j] = score
    return values


@kernel
def _intervals(curves: Curves, forms: ExactForms, drop: float) -> Floats:
    ends = np.empty((2, len(curves.peaks)))
    for i in range(len(curves.peaks)):
        form = forms.exact[i], _counts_at(forms, i), forms.top[i]
        for side in range(2):
            ends[side, i] = interval_end(curve_at(curves, i), curves.peaks[i], form, 2.0 * side - 1, drop)
    return ends


def intervals(curves: Curves, forms: ExactForms) -> Floats:
    """The lower and upper ends of each 95% profile-likelihood interval; shape (2, profiles)."""
    return _intervals(curves, forms, normal_quantile(0.95) ** 2 / 2)
