"""Ids and file names, made from the names in a specification."""

import re
import unicodedata
from collections.abc import Container, Sequence
from itertools import count, takewhile

_LONGEST_ID = 90
_JOINING_WORDS = {"and", "with", "of", "as", "the", "in", "a", "or"}


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name)


def slug(name: str, fallback: str, longest: int = _LONGEST_ID) -> str:
    """Lower-case ASCII words, joined by underscores. It has a letter, so that it is never a control's id."""
    unaccented = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    joined = "_".join(re.findall("[a-z0-9]+", unaccented.lower()))
    if len(joined) > longest:
        joined = joined[: longest + 1].rpartition("_")[0] or joined[:longest]
    return joined if re.search("[a-z]", joined) else fallback


def unused(name: str, taken: Container[str], joiner: str = "_") -> str:
    numbered = (f"{name}{joiner}{number}" for number in count(2))
    return name if name not in taken else next(each for each in numbered if each not in taken)


def _shared_start(one: Sequence[str], other: Sequence[str]) -> int:
    return len(list(takewhile(lambda pair: pair[0] == pair[1], zip(one, other, strict=False))))


def pair_name(target: str, comparator: str) -> str:
    """`New users of A, adults` and `New users of B, adults` give `A vs B`."""
    names = [target.split(), comparator.split()]
    start = _shared_start(*names)
    end = _shared_start(*(name[start:][::-1] for name in names))
    own = [" ".join(name[start : len(name) - end]).strip(" ,;:-") for name in names]
    return " vs ".join(own if all(own) else [target, comparator])


def told_apart(name: str, other: str) -> str:
    """The words of a name that another lacks."""
    known = {word.lower() for word in words_of(other)} | _JOINING_WORDS
    return " ".join(word for word in words_of(name) if word.lower() not in known)
