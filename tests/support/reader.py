"""A reader who adds and subtracts, played by an integer program."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse.csgraph import connected_components


class Within(NamedTuple):
    """The counts that share no one and lie within those of `whole`, all by their keys. What they leave is a count.

    If they fill it, the reader is told so; unless that would be `by_chance`, as when no man has had an event.
    """

    whole: tuple
    parts: tuple
    by_chance: bool = False


def _bounds(text, true, least):
    """The reader is even told which of the hidden counts are large."""
    if text == "hidden":
        return least * (true >= least), np.inf
    if text.startswith("<"):
        assert 0 < true < least == int(text[1:]), "a mark is false"
        return 1, least - 1
    assert int(text.replace(",", "")) == true and not 0 < true < least
    return true, true


def given_away(true, shown, relations, least):
    """The small counts that can have only one value: the keys of those on the page, and the relations that leave one.

    `true` has the counts by their keys, and `shown` their texts.
    A relation is dropped if it is untrue, or names a count that is not on the page.
    """
    keys = list(shown)
    places = {key: place for place, key in enumerate(keys)}
    values = np.array([true[key] for key in keys])
    low, high = np.array([_bounds(shown[key], true[key], least) for key in keys], dtype=float).T
    usable, rows = [], []
    for relation in dict.fromkeys(relations):
        if all(key in places for key in (*relation.whole, *relation.parts)):
            row = np.zeros(len(keys))
            np.add.at(row, [places[key] for key in relation.whole], 1)
            np.add.at(row, [places[key] for key in relation.parts], -1)
            if row @ values >= 0:
                usable.append(relation)
                rows.append(row)
    rows = np.array(rows).reshape(-1, len(keys))
    rests = rows @ values
    is_exact = (rests == 0) & ~np.array([relation.by_chance for relation in usable], dtype=bool)
    unseen = low < high
    # Only the unseen counts can change, and only those that a chain of relations links can tell of each other.
    tied = np.abs(rows) * unseen
    _, group = connected_components(tied.T @ tied, directed=False)

    def can_change(target):
        own = unseen & np.isin(group, group[(target != 0) & unseen])
        if not own.any():
            return False
        near = tied[:, own].any(axis=1)
        kept = LinearConstraint(rows[near][:, own], -rests[near], np.where(is_exact[near], 0, np.inf))
        room = Bounds((low - values)[own], (high - values)[own])
        for changed in (LinearConstraint(target[own], 1, np.inf), LinearConstraint(target[own], -np.inf, -1)):
            found = milp(np.zeros(own.sum()), constraints=[kept, changed], integrality=1, bounds=room)
            if found.success:
                change = np.zeros(len(keys))
                change[own] = found.x.round()
                changes.append(change)
                return True
        return False

    changes = []
    small = [(key, np.arange(len(keys)) == places[key]) for key in keys if 0 < true[key] < least]
    small += [(relation, row) for relation, row, rest in zip(usable, rows, rests, strict=True) if 0 < rest < least]
    return [
        name
        for name, target in small
        if not any(target @ change for change in changes) and not can_change(target.astype(float))
    ]
