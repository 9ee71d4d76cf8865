"""Typed TOML files. Unknown keys are refused, and quantities carry their units."""

import difflib
import os
import re
import tomllib
from collections.abc import Callable
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from anabranch.errors import ConfigError
from anabranch.text import read_text
from anabranch.units import parse_duration, parse_rate, parse_size

MAX_CONFIG_SIZE = 1_000_000  # bytes; a fitted model of many states is a few thousand

T = TypeVar("T")


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """The base of every table in a config file."""


class Duration(float):
    """Seconds, written in a config as `"20ms"`."""


class Rate(float):
    """Bytes a second, written in a config as `"5Mbit/s"`."""


class Size(int):
    """Bytes, written in a config as `"2GB"`."""


_PARSERS: dict[type, Callable[[str], float]] = {
    Duration: parse_duration,
    Rate: parse_rate,
    Size: parse_size,
}


def load_config(path: str | os.PathLike[str], kind: type[T]) -> T:
    """Read a TOML file as a `kind`. A `__post_init__` may object by raising `ValueError`."""
    return convert(read_toml(path), kind, origin=str(path))


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, limit=MAX_CONFIG_SIZE))
    except ValueError as error:
        raise ConfigError(f"{path} is not valid TOML: {error}") from None
    except RecursionError:
        raise ConfigError(f"{path} nests its values too deeply to be a config") from None


def convert(table: object, kind: type[T], *, origin: str) -> T:
    """Check parsed TOML against `kind`, naming `origin` in any error."""
    try:
        return msgspec.convert(table, kind, dec_hook=_quantity)
    except msgspec.ValidationError as error:
        raise ConfigError(f"{origin}: {_explain(str(error), kind)}") from None


def _quantity(kind: type, value: object) -> object:
    try:
        return kind(_PARSERS[kind](str(value)))
    except ConfigError as error:
        raise ValueError(str(error)) from None


def _explain(message: str, kind: type) -> str:
    problem, _, place = message.partition(" - at `$")
    where = f"in {place.strip('.`')}: " if place else ""
    steps = re.findall(r"\w+", place)
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", problem, re.DOTALL):
        keys = [key for info in _types_at(kind, steps) for key in _fields(info)]
        return f"{where}unknown key {unknown[1]!r}; {_suggest(unknown[1], keys, 'keys')}"
    if wrong := re.fullmatch(r"Invalid (?:enum )?value '(.*)'", problem, re.DOTALL):
        choices = [choice for info in _types_at(kind, steps) for choice in _choices(info)]
        return f"{where}{wrong[1]!r} is not known; {_suggest(wrong[1], choices, 'choices')}"
    if missing := re.fullmatch(r"Object missing required field `(.*)`", problem):
        return f"{where}the key {missing[1]!r} is missing; add it"
    return where + problem.replace("Expected", "expected").replace("`object`", "a table")


def _suggest(given: str, known: list[str], what: str) -> str:
    if close := difflib.get_close_matches(given.lower(), known, n=1):
        return f"did you mean {close[0]!r}?"
    return f"the {what} are {', '.join(sorted(set(known)))}"


def _types_at(kind: type, steps: list[str]) -> list[inspect.Type]:
    """The types allowed where the keys in `steps` lead. A tag's key leads to its tables."""
    found = _members(inspect.type_info(kind))
    for step in steps:
        inner = [_fields(info)[step] for info in found if step in _fields(info)]
        found = [member for info in inner for member in _members(info)] or found
    return found


def _members(info: inspect.Type) -> list[inspect.Type]:
    """`info` without the unions and collections around it."""
    if isinstance(info, inspect.UnionType):
        return [member for each in info.types for member in _members(each)]
    inner = getattr(info, "item_type", None) or getattr(info, "value_type", None)
    return _members(inner) if inner else [info]


def _fields(info: inspect.Type) -> dict[str, inspect.Type]:
    fields = info.fields if isinstance(info, inspect.StructType) else ()
    return {field.encode_name: field.type for field in fields}


def _choices(info: inspect.Type) -> list[str]:
    if isinstance(info, inspect.LiteralType):
        return [str(value) for value in info.values]
    return [str(info.tag)] if isinstance(info, inspect.StructType) and info.tag else []
