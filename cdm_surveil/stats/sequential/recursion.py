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

from ..bias.distribution import Table
from ..kernels import Floats, Ints, kernel, lean_kernel
from ..likelihood import cubic

UNBOUNDED = 1 << 60
# No signal count above this is computed: a boundary that needs one is reported as infinite.
MOST_EVENTS = 50_000_000
_NEGLIGIBLE, _NO_MASS = 1e-13, 1e-17
# Up to this many events of one chance are quicker to add singly than as a binomial count.
_ONE_BY_ONE = 32
# Below this, an allowance of alpha is smaller than the error of the quadrature over the bias.
_LEAST_ALLOWANCE = 1e-8
Count = tuple[float, float, int]
# A look; r after it, which is 0 below a first count and 1 beyond those given; that first count; and the table.
Path = tuple[int, Floats, int, Floats]


@lean_kernel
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


@lean_kernel
def tie(value: float) -> float:
    """The gap within which two LLRs are the same number reached by different roundings."""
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


@lean_kernel
def _ratio(count: Count, table: Floats, k: int) -> float:
    return table[k] if len(table) else (count[0] - count[1] * k) / (k + 1)


@lean_kernel
def _r(crossed: Floats, first: int, k: int) -> float:
    """The chance of an earlier signal at a count: 0 below `first`, `crossed` from there, and 1 beyond."""
    return 0.0 if k < first else crossed[k - first] if k - first < len(crossed) else 1.0


@kernel
def carry(
    crossed: Floats, first: int, before: Count, table: Floats, added: Count, top: int, ratios: Floats
) -> tuple[Floats, int]:
    """Carry the chance of an earlier signal forward by one look.

    From r at one look to r at the next, for counts below `top`.

    If `ratios` is not empty, it is filled with the new cumulative count's table.
    """
    a, b, most_added = added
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
    weights, earlier, result = np.empty(high + 1), np.empty(high + 1), np.empty(top)
    weights[left] = held = 1.0
    while right < high and weights[right] > _NEGLIGIBLE:
        weights[right + 1] = weights[right] * _ratio(before, table, right) * (k - right) / (a - b * (k - right - 1))
        right += 1
    for j in range(left, right + 1):
        earlier[j] = _r(crossed, first, j)
    # falls[top - d] is P(d - 1 added) / P(d added). It is kept backwards so that it runs the same way as the weights.
    falls, known, last_total = np.empty(top + 1), 0, 1.0
    while k >= 0:
        while left > max(0, k - most_added) and (weights[left] > _NEGLIGIBLE * held or left == k):
            rise = (a - b * (k - left)) / (_ratio(before, table, left - 1) * (k - left + 1))
            weights[left - 1], earlier[left - 1] = weights[left] * rise, _r(crossed, first, left - 1)
            left -= 1
        while known <= k - left:
            falls[top - known], known = known / (a - b * (known - 1)), known + 1
        # One pass reads the weights at k and leaves those at k - 1, whose sum is `held`.
        scale, offset, total, signalled, held = 1 / held, np.uint64(top - k), 0.0, 0.0, 0.0
        for place in range(np.uint64(left), np.uint64(right + 1)):
            total += weights[place]
            signalled += weights[place] * earlier[place]
            weights[place] *= scale * falls[offset + place]
            held += weights[place]
        result[k] = signalled / total
        if k < len(ratios):
            ratios[k] = last_total / total
        if result[k] < _NEGLIGIBLE and len(ratios) == 0:
            break
        k, last_total = k - 1, total * scale
        while right > left and (right > k or weights[right] < _NEGLIGIBLE**1.2 * held):
            right -= 1
    return result[k + 1 :], k + 1


@kernel
def add_events(crossed: Floats, table: Floats, parts: Floats) -> tuple[Floats, Floats]:
    """Carry the chance of an earlier signal over events with null chances of their own.

    r and the table of ratios after more binomial events. `parts` has shape (parts, 2): events and null chance.

    `crossed` is r at every count from 0 to len(table). Given k in all, one more event of odds o is exposed with chance
    o / (o + P(k) / P(k - 1)).
    """
    n, total = len(table), len(table)
    for part in range(len(parts)):
        total += int(parts[part, 0])
    r, ratios, next_r, next_ratios = np.zeros(total + 1), np.zeros(total + 1), np.zeros(total + 1), np.zeros(total + 1)
    for k in range(n + 1):
        r[k], ratios[k] = crossed[k], table[k] if k < n else 0.0
    for part in range(len(parts)):
        events, odds = int(parts[part, 0]), parts[part, 1] / (1 - parts[part, 1])
        if n > 0 and events > _ONE_BY_ONE:
            added, top = (events * odds, odds, events), n + events + 1
            next_r = carry(r[: n + 1], 0, (0.0, 0.0, n), ratios[:n], added, top, next_ratios[: top - 1])[0]
            n += events
            for k in range(n + 1):
                r[k], ratios[k] = next_r[k], next_ratios[k]
            next_r = np.zeros(total + 1)
        elif n == 0:
            n = events
            for k in range(n):
                ratios[k] = (n - k) * odds / (k + 1)
        else:
            for _ in range(events):
                next_r[0], next_ratios[0] = r[0], ratios[0] + odds
                for k in range(n + 1):
                    unexposed = ratios[k] / (ratios[k] + odds)
                    next_r[k + 1] = r[k] + unexposed * (r[k + 1] - r[k])
                    next_ratios[k + 1] = unexposed * (ratios[k + 1] + odds)
                r, ratios, next_r, next_ratios, n = next_r, next_ratios, r, ratios, n + 1
    return r, ratios[:total]


@lean_kernel
def _count_between(looks: Floats, earlier: int, later: int) -> Count:
    """The count added from one look to another, where every event has the same null chance. Look -1 is the start."""
    expected = looks[later, 0] - (looks[earlier, 0] if earlier >= 0 else 0.0)
    if looks[later, 1] == math.inf:
        return expected, 0.0, UNBOUNDED
    events = looks[later, 1] - (looks[earlier, 1] if earlier >= 0 else 0.0)
    odds = expected / max(events - expected, 1e-300)
    return events * odds, odds, int(events)


@lean_kernel
def _size(looks: Floats, look: int) -> float:
    return 0.0 if look < 0 else float(looks[look, 0] if looks[look, 1] == math.inf else looks[look, 1])


@kernel
def _up_to(crossed: Floats, first: int, top: int) -> tuple[Floats, int]:
    """The chance of an earlier signal, r, for the counts below `top`."""
    values = np.ones(max(top - first, 0))
    for k in range(min(len(crossed), len(values))):
        values[k] = crossed[k]
    return values, min(first, top)


@kernel
def start() -> Path:
    """The path before the first look."""
    return -1, np.zeros(0), 1, np.zeros(0)


@kernel
def advance(looks: Floats, parts: Floats, path: Path, look: int, top: int) -> Path:
    """The path at a later look, or the same one, which signals from the count `top`.

    `parts` is as in `add_events`, in order of arrival and split at the looks; it is empty where chances are equal.
    """
    earlier, crossed, first, table = path
    before, now = _size(looks, earlier), _size(looks, look)
    if len(parts) and now > before:
        low = high = 0
        events = 0.0
        while events < now:
            events, high = events + parts[high, 0], high + 1
            low = high if events <= before else low
        every = np.zeros(len(table) + 1)
        for k in range(first, len(every)):
            every[k] = _r(crossed, first, k)
        crossed, table = add_events(every, table, parts[low:high])
        first = 0
    elif before == 0:
        crossed, first = np.zeros(0), top
    elif now > before:
        total, added = _count_between(looks, -1, earlier), _count_between(looks, earlier, look)
        crossed, first = carry(crossed, first, total, table, added, top, table)
    crossed, first = _up_to(crossed, first, top)
    return look, crossed, first, table


@kernel
def crossed_by_end(looks: Floats, parts: Floats, counts: Ints) -> tuple[Floats, int]:
    """The chance of a signal, r, given the count after len(counts) looks that each signal from their count."""
    path = start()
    for look in range(len(counts)):
        path = advance(looks, parts, path, look, counts[look])
    return path[1], path[2]


@lean_kernel
def _stride(bias: Table, beta: float, expected: float, events: float, top: int) -> float:
    """A step in beta that resolves both the bias and the count. It varies smoothly, which keeps the rule's accuracy."""
    rate = expected * math.exp(min(beta, 100.0))
    if events < math.inf:
        chance = rate / (events - expected + rate)
        variance = events * chance * (1 - chance)
    else:
        variance = rate / (1 + (rate / (3 * top + 50)) ** 3)
    return 1 / (4 / math.sqrt(bias.scale**2 + (beta - bias.centre) ** 2) + 1.1 * math.sqrt(variance))


@lean_kernel
def _spread(masses: Floats, ratios: Floats, inverses: Floats, rr: float, mode: int, peak: float) -> float:
    """Add a count's probabilities, `peak` at `mode` and by its ratios from there, and return their sum."""
    masses[mode] += peak
    total, mass, k = peak, peak, mode
    while k + 1 < len(masses) and mass > _NO_MASS:
        mass *= rr * ratios[k]
        k += 1
        masses[k] += mass
        total += mass
    mass, k, inverse = peak, mode, 1 / rr
    while k > 0 and mass > _NO_MASS:
        k -= 1
        mass *= inverse * inverses[k]
        masses[k] += mass
        total += mass
    return total


@kernel
def mixed(bias: Table, look: Floats, table: Floats, top: int) -> Floats:
    """The count's distribution mixed over the bias.

    m(k) for k below `top`. `look` is as in `signal_counts`; `table` is empty where a formula gives the ratios.
    """
    expected, events = look[0], look[1]
    odds = expected / (events - expected)
    size = max(len(table) + 1, top) if len(table) else top
    masses, unused, ratios, inverses = np.zeros(size), np.zeros(len(table) + 1), np.zeros(size), np.zeros(size)
    for k in range(len(table) or top):
        ratios[k] = table[k] if len(table) else (expected if events == math.inf else (events - k) * odds) / (k + 1)
        inverses[k] = 1 / ratios[k]
    beta, total = bias.points[0], 0.0
    while beta <= bias.points[-1]:
        weight, stride = 1.0, math.inf
        if bias.scale > 0:
            s1 = _stride(bias, beta, expected, events, top)
            s2 = _stride(bias, beta + s1 / 2, expected, events, top)
            s3 = _stride(bias, beta + s2 / 2, expected, events, top)
            stride = (s1 + 2 * s2 + 2 * s3 + _stride(bias, beta + s3, expected, events, top)) / 6
            weight = s1 * math.exp(cubic.at(bias.log_density, beta)[0])
        total += weight
        rr = math.exp(min(max(beta, -100.0), 100.0))
        beta += stride
        if len(table):
            k = 0
            while k < len(table) and rr * table[k] > 1:
                k += 1
            log_mass = -math.log(_spread(unused, ratios, inverses, rr, k, 1.0))
        elif events < math.inf:
            k = int(min(events * rr * odds / (1 + rr * odds) + 0.5, top - 1))
            log_mass = math.lgamma(events + 1) - math.lgamma(events - k + 1) - math.lgamma(k + 1)
            log_mass += k * math.log(rr * odds) - events * math.log1p(rr * odds)
        else:
            k = int(min(expected * rr, top - 1))
            log_mass = k * math.log(expected * rr) - expected * rr - math.lgamma(k + 1)
        _spread(masses, ratios, inverses, rr, k, weight * math.exp(log_mass))
    for k in range(top):
        masses[k] /= total
    return masses[:top]


@lean_kernel
def never(look: Floats) -> int:
    """A signal count that cannot be reached at this look."""
    return int(min(look[1], MOST_EVENTS)) + 1


@kernel
def masses_to_tail(bias: Table, look: Floats, table: Floats, tail: float) -> tuple[Floats, int]:
    """The mixed distribution m(k), past the least count whose upper tail is at most `tail`; and that count."""
    node, above = len(bias.points) - 1, 0.0
    while node > 0 and above + bias.masses[node] < tail:
        node, above = node - 1, above + bias.masses[node]
    mean, most = look[0] * math.exp(min(bias.points[node], 100.0)), never(look)
    if look[1] == math.inf and mean >= most:
        return np.zeros(0), most
    top = int(min(mean + 7 * math.sqrt(mean) + 12, most))
    while True:
        masses, below = mixed(bias, look, table, top), 0.0
        for k in range(top):
            below += masses[k]
            if below >= 1 - tail - 1e-12:
                return masses, k + 1
        if top == most:
            return masses, most
        top = min(2 * top, most)


@lean_kernel
def signal_chance(masses: Floats, crossed: Floats, first: int) -> float:
    """The chance of a signal, 1 - sum m(k) (1 - r(k)); the look itself signals from where `crossed` ends."""
    quiet = 0.0
    for k in range(first):
        quiet += masses[k]
    for k in range(len(crossed)):
        quiet += masses[first + k] * (1 - crossed[k])
    return 0.0 if quiet > 1 - 1e-12 else 1 - quiet


@kernel
def spend(looks: Floats, parts: Floats, bias: Table, targets: Floats, fewest: Ints) -> tuple[Ints, Floats]:
    """The boundary that spends alpha.

    By look: the least count, from `fewest`, that keeps the chance of a signal so far within `targets` (0 where there is
    none); and that chance.
    """
    counts, spent = np.zeros(len(looks), np.int64), np.zeros(len(looks))
    path, used = start(), 0.0
    for look in range(len(looks)):
        most, target = never(looks[look]), targets[look] + 1e-12
        if len(parts):
            path = advance(looks, parts, path, look, most)
        # A count whose tail is within the allowance is affordable even if no earlier signal overlaps it. Most do, so
        # a nearer one is tried first.
        allowance = targets[look] - used
        for tail in (max(allowance, target / 4), allowance):
            if allowance <= _LEAST_ALLOWANCE or _size(looks, look) == 0:
                break
            masses, top = masses_to_tail(bias, looks[look], path[3], tail)
            top = min(max(top, fewest[look]), most)
            if top == most and looks[look, 1] == math.inf:
                break
            if top > len(masses):
                masses = mixed(bias, looks[look], path[3], top)
            _, crossed, first, table = advance(looks, parts, path, look, top)
            count, quiet = 0, 0.0
            while count < top and (count < fewest[look] or 1 - quiet > target):
                quiet += masses[count] * (1 - crossed[count - first] if count >= first else 1.0)
                count += 1
            if 1 - quiet <= target or tail == allowance or count == most:
                crossed, first = _up_to(crossed, first, count)
                path = look, crossed, first, table
                if count < most:
                    counts[look], used = count, max(1 - quiet, used)
                break
        spent[look] = used
    return counts, spent
