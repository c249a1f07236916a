"""The exact recursion behind every sequential boundary.

Given the cumulative count k at a look, the path to it does not depend on the rate ratio. So r(k), the chance that an
earlier look signalled given k, is the same for every bias, and the chance of a signal is sum_k m(k) r(k), where m is
the count's distribution mixed over the bias. Working with conditional chances, nothing underflows.

A count is described by the ratio of successive probabilities, P(k + 1) / P(k) = (a - b k) / (k + 1), and its largest
value n. A Poisson count has a = mean, b = 0; a binomial one a = n * odds, b = odds. A sum of binomials with different
odds has no such formula and carries a table of its ratios.
"""

import math

import numpy as np

from . import _curve
from ._kernels import Floats, Ints, kernel
from .distribution import Table

UNBOUNDED = 1 << 60
# No signal count above this is computed: a boundary that needs one is reported as infinite.
MOST_EVENTS = 50_000_000
_NEGLIGIBLE = 1e-13
Count = tuple[float, float, int]


@kernel
def llr(k: int, expected: float, events: float, historical: float) -> float:
    """One-sided LLR of k events: binomial if `events` is finite, conditional Poisson if `historical` is, else
    Poisson."""
    if k <= expected * (1 + 1e-12):
        return 0.0
    value = k * math.log(k / expected)
    if events < math.inf:
        return value + ((events - k) * math.log((events - k) / (events - expected)) if k < events else 0.0)
    if historical < math.inf:
        return value - (k + historical) * math.log1p((k - expected) / (expected + historical))
    return value - (k - expected)


@kernel
def tie(value: float) -> float:
    """LLRs closer than this are the same number reached by different roundings."""
    return 1e-9 * (1 + value)


@kernel
def signal_counts(looks: Floats, value: float, min_events: int) -> tuple[Ints, float, float]:
    """The least count with an LLR above `value` at each look; the attainable LLRs just below and above `value`.

    `looks` has shape (looks, 3): cumulative expected, events and historical, as `llr` takes them.
    """
    counts = np.empty(len(looks), np.int64)
    below, above, level = 0.0, math.inf, value + tie(value)
    for t in range(len(looks)):
        expected, events, historical = looks[t, 0], looks[t, 1], looks[t, 2]
        most = int(min(events, MOST_EVENTS))
        low = max(int(expected), min_events - 1)
        step = int(math.sqrt(2 * expected * level)) + 1
        high = min(low + step, most + 1)
        while high <= most and llr(high, expected, events, historical) <= level:
            low, high, step = high, min(high + step, most + 1), step * 2
        while high - low > 1:
            middle = (low + high) >> 1
            if llr(middle, expected, events, historical) > level:
                high = middle
            else:
                low = middle
        counts[t] = high
        if high > min_events:
            below = max(below, llr(high - 1, expected, events, historical))
        if high <= most:
            above = min(above, llr(high, expected, events, historical))
    return counts, below, above


@kernel
def _ratio(count: Count, table: Floats, k: int) -> float:
    return table[k] if len(table) else (count[0] - count[1] * k) / (k + 1)


@kernel
def carry(
    crossed: Floats, first: int, before: Count, table: Floats, added: Count, top: int, ratios: Floats
) -> tuple[Floats, int]:
    """From r at one look to r at the next, for counts below `top`.

    r is 0 below `first`, `crossed` from there, and 1 beyond. If `ratios` is not empty, it is filled with the new
    cumulative count's table.
    """
    a, b, most_added = added
    limit = first + len(crossed)
    k = top - 1
    if k < 0:
        return np.zeros(0), 0
    # The weights P(j before | k now) are log-concave in j: find their mode, then follow them down in k.
    low, high = max(0, k - most_added), min(k, before[2])
    left, right = low, high
    while left < right:
        j = (left + right) >> 1
        if _ratio(before, table, j) * (k - j) > a - b * (k - j - 1):
            left = j + 1
        else:
            right = j
    weights, result = np.empty(high + 1), np.empty(top)
    weights[left] = after = 1.0
    while right < high and weights[right] > _NEGLIGIBLE:
        weights[right + 1] = weights[right] * _ratio(before, table, right) * (k - right) / (a - b * (k - right - 1))
        right += 1
    while k >= 0:
        while left > max(0, k - most_added) and (weights[left] > _NEGLIGIBLE or left == k):
            weights[left - 1] = (
                weights[left] * (a - b * (k - left)) / (_ratio(before, table, left - 1) * (k - left + 1))
            )
            left -= 1
        window = weights[left : right + 1]
        total = signalled = 0.0
        for j in range(len(window)):
            total += window[j]
        start, stop = max(left, first), min(right + 1, limit)
        if start < stop:
            part, chance = weights[start:stop], crossed[start - first : stop - first]
            for j in range(len(part)):
                signalled += part[j] * chance[j]
        beyond = weights[max(left, limit) : right + 1]
        for j in range(len(beyond)):
            signalled += beyond[j]
        result[k] = signalled / total
        if k < len(ratios):
            ratios[k] = 1 / (after * total)
        if result[k] < _NEGLIGIBLE and len(ratios) == 0:
            break
        after, shift, scale = 0.0, float(k - left), 1 / total
        for j in range(len(window)):
            window[j] *= scale * (shift - j) / (a - b * (shift - j - 1))
            after += window[j]
        k -= 1
        if k < 0:
            break
        for j in range(len(window)):
            window[j] /= after
        while right > left and (right > k or weights[right] < _NEGLIGIBLE**1.2):
            right -= 1
    return result[k + 1 :], k + 1


@kernel
def crossed_by_end(totals: Floats, increments: Floats, counts: Ints) -> tuple[Floats, int]:
    """r at the last look of a schedule with one null chance. `totals` and `increments` are (looks, 3): a, b, n."""
    none = np.zeros(0)
    crossed, first = none, counts[0]
    for t in range(1, len(counts)):
        before = (totals[t - 1, 0], totals[t - 1, 1], int(totals[t - 1, 2]))
        added = (increments[t, 0], increments[t, 1], int(increments[t, 2]))
        crossed, first = carry(crossed, first, before, none, added, counts[t], none)
    return crossed, first


@kernel
def _stride(bias: Table, beta: float, expected: float, events: float, top: int) -> float:
    """A step in beta that resolves both the bias and the count. It varies smoothly, which keeps the rule's accuracy."""
    rate = expected * math.exp(min(beta, 100.0))
    if events < math.inf:
        chance = rate / (events - expected + rate)
        variance = events * chance * (1 - chance)
    else:
        variance = rate / (1 + (rate / (3 * top + 50)) ** 3)
    return 1 / (4 / math.sqrt(bias.scale**2 + (beta - bias.centre) ** 2) + 1.1 * math.sqrt(variance))


@kernel
def mixed(bias: Table, look: Floats, parts: Floats, table: Floats, top: int) -> Floats:
    """m(k) for k below `top`. `look` is as in `signal_counts`; binomial `parts` are (n, 2): events and chance."""
    expected, events = look[0], look[1]
    log_null = np.zeros(len(table) + 1)
    for k in range(len(table)):
        log_null[k + 1] = log_null[k] + math.log(table[k])
    masses, total = np.zeros(top), 0.0
    beta = bias.points[0]
    while beta <= bias.points[-1]:
        weight, stride = 1.0, math.inf
        if bias.scale > 0:
            s1 = _stride(bias, beta, expected, events, top)
            s2 = _stride(bias, beta + s1 / 2, expected, events, top)
            s3 = _stride(bias, beta + s2 / 2, expected, events, top)
            stride = (s1 + 2 * s2 + 2 * s3 + _stride(bias, beta + s3, expected, events, top)) / 6
            weight = s1 * math.exp(_curve.at(bias.log_density, beta)[0])
        total += weight
        log_rr = min(max(beta, -100.0), 100.0)
        rr = math.exp(log_rr)
        beta += stride
        if events < math.inf:
            mean = log_none = 0.0
            for j in range(len(parts)):
                odds = rr * parts[j, 1] / (1 - parts[j, 1])
                mean += parts[j, 0] * odds / (1 + odds)
                log_none -= parts[j, 0] * math.log1p(odds)
            b = rr * expected / (events - expected)
            a, k = events * b, int(min(mean + 0.5, top - 1))
            if len(table):
                log_mass = log_none + log_null[k] + k * log_rr
            else:
                log_mass = log_none + math.lgamma(events + 1) - math.lgamma(events - k + 1) + k * math.log(b)
                log_mass -= math.lgamma(k + 1)
        else:
            mean = expected * rr
            k = int(min(mean, top - 1))
            a, b, log_mass = mean, 0.0, k * math.log(mean) - mean - math.lgamma(k + 1)
        start = weight * math.exp(log_mass)
        masses[k] += start
        mass, j = start, k
        while j + 1 < top and mass > 1e-17:
            mass *= rr * table[j] if len(table) else (a - b * j) / (j + 1)
            j += 1
            masses[j] += mass
        mass, j = start, k
        while j > 0 and mass > 1e-17:
            j -= 1
            mass *= 1 / (rr * table[j]) if len(table) else (j + 1) / (a - b * j)
            masses[j] += mass
    for k in range(top):
        masses[k] /= total
    return masses


@kernel
def signal_chance(masses: Floats, crossed: Floats, first: int) -> float:
    """1 - sum m(k) (1 - r(k)), where the look itself signals from the count at which `crossed` ends."""
    quiet = 0.0
    for k in range(first):
        quiet += masses[k]
    for k in range(len(crossed)):
        quiet += masses[first + k] * (1 - crossed[k])
    return 0.0 if quiet > 1 - 1e-12 else 1 - quiet
