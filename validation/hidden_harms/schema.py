"""The protocol's keys and their literal values, read from its models."""

from collections.abc import Iterator
from functools import cache
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel


def _parts(annotation: Any) -> Iterator[Any]:
    """A type, and every type within it."""
    yield annotation
    if get_origin(annotation) is not Literal:
        for argument in get_args(annotation):
            yield from _parts(argument)


def literals(model: type[BaseModel], field: str) -> list[Any]:
    """The words, or the two booleans, that a key can take."""
    found: list[Any] = []
    for part in _parts(model.model_fields[field].annotation):
        if part is bool:
            found += [False, True]
        elif get_origin(part) is Literal:
            found += get_args(part)
    return list(dict.fromkeys(found))


@cache
def key_name(model: type[BaseModel], field: str) -> str:
    """A key is named for the model that declares it, as in `SelfControlled.by_dose`."""
    owner = next(base for base in model.__mro__ if field in vars(base).get("__annotations__", ()))
    return f"{owner.__name__}.{field}"


def keys(model: type[BaseModel]) -> dict[str, list[Any]]:
    """Every key of a model and of the models within it, with its literal values."""
    found = {}
    models = [model]
    for each in models:
        for field, info in each.model_fields.items():
            found[key_name(each, field)] = literals(each, field)
            inner = (part for part in _parts(info.annotation) if isinstance(part, type) and issubclass(part, BaseModel))
            models.extend(part for part in inner if part not in models)
    return found


def given(model: BaseModel) -> Iterator[tuple[str, Any]]:
    """Each key that was written in a model or in one within it, with its value or each item of its list."""
    for field in model.model_fields_set:
        value = getattr(model, field)
        for item in value if isinstance(value, tuple) else [value]:
            yield key_name(type(model), field), item
            if isinstance(item, BaseModel):
                yield from given(item)
