"""Logistic regression with an L1 penalty, by Newton steps that are each found by coordinate descent.

The method is newGLMNET (Yuan, Ho and Lin 2012). It minimises sum |b| + (minus the log likelihood) / penalty, and stops
a little short of the minimum, at a point that depends on its path. Version 0.2 fitted with scikit-learn's LIBLINEAR,
and a live study must keep the matches that it made. So the constants here, and the random order of the coordinates, are
those of that program, and the coefficients equal its own up to rounding.

It is quicker because a step that needs many sweeps takes them on the Hessian, without reading the rows again. Nothing
here calls BLAS, whose sums depend on its number of threads.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import expit

from ..kernels import Floats, Ints, kernel

# The intercept is the coefficient of a column of tens, so it bears a tenth of the penalty.
_INTERCEPT_COLUMN = 10.0
_TOLERANCE = 1e-3
_MOST_STEPS = 100
_MOST_SWEEPS = 1_000
_MOST_HALVINGS = 20
_SUFFICIENT_DECREASE = 0.01
_NEGLIGIBLE = 1e-12
_LONGEST_MOVE = 10.0
# What scikit-learn draws from `random_state=0`.
_SEED = 209_652_396
_SWEEPS_DRAWN_FOR = 20
# Of the draws for a shuffle, fewer than one in 10,000 are passed over.
_SPARE_DRAWS = 1_000
# A Hessian of so many terms takes 200 MB.
_MOST_TERMS_IN_HESSIAN = 5_000


class LassoFit(NamedTuple):
    """The `coefficients`, of shape (columns,), and the intercept."""

    coefficients: Floats
    intercept: float


class _Compressed(NamedTuple):
    """A sparse matrix by rows or by columns: where each `starts`, and its entries' `places` and `values`.

    The kernels index it by unsigned numbers, which spares a test for negative ones and halves their time.
    """

    starts: Ints
    places: NDArray[np.uint32]
    values: Floats

    @classmethod
    def of(cls, matrix: sparse.csr_array | sparse.csc_array) -> "_Compressed":
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data)


class _Quadratic(NamedTuple):
    """The loss near the present coefficients: each term's `gradient` and `curvature`, and each row's `weight`."""

    gradient: Floats
    curvature: Floats
    weight: Floats


@kernel
def _quadratic(columns: _Compressed, residual: Floats, weight: Floats) -> _Quadratic:
    terms = len(columns.starts) - 1
    gradient = np.empty(terms)
    curvature = np.empty(terms)
    for term in range(terms):
        slope = 0.0
        second_derivative = _NEGLIGIBLE
        for k in range(np.uint64(columns.starts[term]), np.uint64(columns.starts[term + 1])):
            slope += columns.values[k] * residual[columns.places[k]]
            second_derivative += columns.values[k] ** 2 * weight[columns.places[k]]
        gradient[term] = slope
        curvature[term] = second_derivative
    return _Quadratic(gradient, curvature, weight)


@kernel
def _fill_hessian(rows: _Compressed, weight: Floats, hessian: Floats) -> None:
    """Add X' W X to a matrix of zeros. Each row's places are in order."""
    for row in range(len(weight)):
        start = np.uint64(rows.starts[row])
        for k in range(start, np.uint64(rows.starts[row + 1])):
            weighted = weight[row] * rows.values[k]
            for other in range(start, k + np.uint64(1)):
                hessian[rows.places[k], rows.places[other]] += weighted * rows.values[other]
    for term in range(len(hessian)):
        for earlier in range(term):
            hessian[earlier, term] = hessian[term, earlier]


@kernel
def _violation(slope: float, coefficient: float) -> float:
    """How far a term is from the condition that it meets at the minimum."""
    if coefficient == 0:
        return max(abs(slope) - 1, 0.0)
    return abs(slope + 1) if coefficient > 0 else abs(slope - 1)


@kernel
def _stays_at_zero(slope: float, coefficient: float, margin: float) -> bool:
    return coefficient == 0 and 1 - abs(slope) > margin


@kernel
def _set_aside(order: Ints, gradient: Floats, coefficients: Floats, margin: float) -> tuple[int, float, float]:
    """Move the terms that should stay at zero to the end of the `order`.

    Gives the number of the others, and the sum and the greatest of their violations.
    """
    active = len(order)
    total = 0.0
    worst = 0.0
    place = 0
    while place < active:
        term = order[place]
        if _stays_at_zero(gradient[term], coefficients[term], margin):
            active -= 1
            order[place], order[active] = order[active], term
            continue
        violation = _violation(gradient[term], coefficients[term])
        total += violation
        worst = max(worst, violation)
        place += 1
    return active, total, worst


@kernel
def _sweep(
    columns: _Compressed,
    quadratic: _Quadratic,
    hessian: Floats,
    change: Floats,
    target: Floats,
    order: Ints,
    margin: float,
) -> tuple[int, float, float]:
    """Move each term of the `target` to its best, in this `order`. Otherwise it is as `_set_aside`.

    `change` is what the moves so far have added to each term's slope; or, with an empty `hessian`, to each row's logit.
    """
    active = len(order)
    total = 0.0
    worst = 0.0
    place = 0
    while place < active:
        term = order[place]
        start = np.uint64(columns.starts[term])
        stop = np.uint64(columns.starts[term + 1])
        slope = quadratic.gradient[term]
        if len(hessian):
            slope += change[term]
        else:
            for k in range(start, stop):
                slope += columns.values[k] * quadratic.weight[columns.places[k]] * change[columns.places[k]]
        if _stays_at_zero(slope, target[term], margin):
            active -= 1
            order[place], order[active] = order[active], term
            continue
        place += 1

        curvature = quadratic.curvature[term]
        move = min(max(-target[term], -(slope + 1) / curvature), -(slope - 1) / curvature)
        if abs(move) < _NEGLIGIBLE:
            continue
        violation = _violation(slope, target[term])
        total += violation
        worst = max(worst, violation)
        move = min(max(move, -_LONGEST_MOVE), _LONGEST_MOVE)
        target[term] += move
        if len(hessian):
            for each in range(len(change)):
                change[each] += hessian[term, each] * move
        else:
            for k in range(start, stop):
                change[columns.places[k]] += columns.values[k] * move
    return active, total, worst


@kernel
def _fisher_yates(order: Ints, draws: NDArray[np.uint32]) -> int:
    """Shuffle by these 32-bit draws, each scaled to its range without bias (Lemire 2019). Gives the number used."""
    used = 0
    place = 0
    while place < len(order):
        choices = len(order) - place
        product = np.int64(draws[used]) * choices
        used += 1
        fraction = product % 2**32
        if fraction < choices and fraction < 2**32 % choices:
            continue
        other = place + product // 2**32
        order[place], order[other] = order[other], order[place]
        place += 1
    return used


class _Descent:
    """One fit's matrix, and the random `order` of its terms, which each sweep shuffles again."""

    def __init__(self, design: sparse.csr_array) -> None:
        self._design = design
        self._rows = _Compressed.of(design)
        self.columns = _Compressed.of(design.tocsc())
        self._random = np.random.RandomState(_SEED)
        self._draws = np.zeros(0, dtype=np.uint32)
        terms = design.shape[1]
        self.order = np.arange(terms)
        # The Hessian is made once the sweeps without it have cost as much as it does, if it makes them cheaper.
        products = np.square(np.diff(self._rows.starts)).sum() / 2 + terms**2
        pays = terms <= _MOST_TERMS_IN_HESSIAN and terms**2 < 8 * design.nnz
        self._sweeps_by_rows = max(int(products / (4 * design.nnz)), 1) if pays else _MOST_SWEEPS

    def _shuffle(self, count: int) -> None:
        """Shuffle the first terms of the order."""
        if len(self._draws) < count + _SPARE_DRAWS:
            more = self._random.randint(2**32, size=_SWEEPS_DRAWN_FOR * count + _SPARE_DRAWS, dtype=np.uint32)
            self._draws = np.append(self._draws, more)
        self._draws = self._draws[_fisher_yates(self.order[:count], self._draws) :]

    def target(self, quadratic: _Quadratic, start: Floats, active: int, tolerance: float) -> tuple[Floats, int]:
        """Where the penalised quadratic is least, in the first `active` terms; and the sweeps that this took."""
        rows, terms = self._design.shape
        target = start.copy()
        hessian = np.zeros((0, 0))
        change = np.zeros(rows)
        moving = active
        worst = np.inf
        for sweep in range(_MOST_SWEEPS):
            if sweep == self._sweeps_by_rows:
                hessian = np.zeros((terms, terms))
                _fill_hessian(self._rows, quadratic.weight, hessian)
                change = np.einsum("ij,j", hessian, target - start)
            self._shuffle(moving)
            moving, violation, worst = _sweep(
                self.columns, quadratic, hessian, change, target, self.order[:moving], worst / rows
            )
            if violation <= tolerance:
                if moving == active:
                    break
                # The terms that were set aside have to be looked at once more.
                moving = active
                worst = np.inf
        return target, sweep + 1


class _LossChange(NamedTuple):
    """The loss along a step that adds `shift` to the logits of rows with these `chances` and outcomes."""

    chances: Floats
    shift: Floats
    outcome: Floats
    penalty: float

    def at(self, length: float) -> float:
        # A step so long that this overflows is not taken.
        with np.errstate(all="ignore"):
            logs = np.log(1 - self.chances + self.chances * np.exp(length * self.shift))
        change = float(logs.sum() - length * np.sum(self.outcome * self.shift)) / self.penalty
        return change if np.isfinite(change) else np.inf


def _step_length(start: Floats, target: Floats, gradient: Floats, loss_change: _LossChange) -> float:
    """The first of 1, 1/2, 1/4... of the way to the target at which the objective falls enough (Armijo's rule)."""
    size = np.abs(start).sum()
    promised = np.sum(gradient * (target - start)) + np.abs(target).sum() - size
    for length in 0.5 ** np.arange(_MOST_HALVINGS):
        change = np.abs(start + length * (target - start)).sum() - size + loss_change.at(length)
        if change <= _SUFFICIENT_DECREASE * length * promised:
            return float(length)
    return 0.0


def fit_lasso(features: sparse.csr_array, outcome: Ints, penalty: float) -> LassoFit:
    """The fit to `features` of shape (rows, columns), where the `outcome` is 0 in some rows and 1 in the others."""
    rows = len(outcome)
    intercept = sparse.csr_array(np.full((rows, 1), _INTERCEPT_COLUMN))
    design = sparse.hstack([features, intercept], format="csr", dtype=np.float64)
    design.sort_indices()
    descent = _Descent(design)
    observed = outcome.astype(np.float64)
    rarer_share = np.bincount(outcome).min() / rows

    coefficients = np.zeros(design.shape[1])
    logits = np.zeros(rows)
    worst = np.inf
    for step in range(_MOST_STEPS):
        chances = expit(logits)
        quadratic = _quadratic(descent.columns, (chances - observed) / penalty, chances * (1 - chances) / penalty)
        active, violation, worst = _set_aside(descent.order, quadratic.gradient, coefficients, worst / rows)
        if step == 0:
            tolerance = _TOLERANCE * rarer_share * violation
            step_tolerance = violation
        if violation <= tolerance:
            break
        target, sweeps = descent.target(quadratic, coefficients, active, step_tolerance)
        if sweeps == 1:
            step_tolerance /= 4
        shift = design @ (target - coefficients)
        length = _step_length(coefficients, target, quadratic.gradient, _LossChange(chances, shift, observed, penalty))
        if not length:
            break
        coefficients = coefficients + length * (target - coefficients)
        logits += length * shift
    return LassoFit(coefficients[:-1], float(coefficients[-1] * _INTERCEPT_COLUMN))
