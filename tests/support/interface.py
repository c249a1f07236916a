"""The public interface as lines of text: `python -m tests.support.interface` prints a release's, to be stored."""

import inspect
from importlib import import_module
from typing import get_type_hints

from typer.main import get_command

from cdm_surveil import api, cli

MODULES = ("cdm_surveil", "cdm_surveil.stats", "cdm_surveil.simulate", "cdm_surveil.report.figures")


def _arguments(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        position = "" if parameter.kind == parameter.KEYWORD_ONLY else f" at {place}"
        plain = isinstance(parameter.default, bool | int | float | str | tuple | None)
        yield f"{name}({parameter.name}{position}{f' = {parameter.default!r}' if plain else ''})"


def _members(name, item):
    yield name
    if inspect.isfunction(inspect.unwrap(item)):
        yield from _arguments(name, item)
    elif not issubclass(item, BaseException):
        for member in sorted({*vars(item), *getattr(item, "__dataclass_fields__", ())}):
            if not member.startswith("_"):
                yield f"{name}.{member}"
                if inspect.isroutine(method := getattr(item, member, None)) and callable(method):
                    yield from _arguments(f"{name}.{member}", method)


def interface():
    for module in map(import_module, MODULES):
        for name in module.__all__:
            yield from _members(f"{module.__name__}.{name}", getattr(module, name))
    for function in (api.run_study, api.monitor_study):
        result = get_type_hints(function)["return"]
        yield from _members(result.__name__, result)
    for name, command in get_command(cli.app).commands.items():
        yield from (f"cdm-surveil {name} {flag}" for parameter in command.params for flag in parameter.opts)


if __name__ == "__main__":
    print(*interface(), sep="\n")
