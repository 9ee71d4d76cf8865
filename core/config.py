"""Typed TOML files. Unknown keys are refused, and quantities carry their units."""

import difflib
import os
import re
import tomllib
from collections.abc import Callable
from typing import Any, TypeVar

import msgspec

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
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", problem, re.DOTALL):
        keys = _keys_at(kind, re.findall(r"\w+", place))
        close = difflib.get_close_matches(unknown[1].lower(), keys, n=1)
        cure = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(keys)}"
        return f"{where}unknown key {unknown[1]!r}; {cure}"
    if missing := re.fullmatch(r"Object missing required field `(.*)`", problem):
        return f"{where}the key {missing[1]!r} is missing; add it"
    return where + problem.replace("Expected", "expected").replace("`object`", "a table")


def _keys_at(kind: type, place: list[str]) -> list[str]:
    """The keys allowed in the table that the names in `place` lead to."""
    fields = _fields(msgspec.inspect.type_info(kind))
    for name in place:
        if name in fields:
            fields = _fields(fields[name])
    return sorted(fields)


def _fields(info: msgspec.inspect.Type) -> dict[str, msgspec.inspect.Type]:
    if isinstance(info, msgspec.inspect.StructType):
        return {field.encode_name: field.type for field in info.fields}
    if isinstance(info, msgspec.inspect.UnionType):
        return {name: kind for member in info.types for name, kind in _fields(member).items()}
    inner = getattr(info, "item_type", None) or getattr(info, "value_type", None)
    return _fields(inner) if inner else {}
