"""Turns `key=value,key=value` into keyword arguments, by the annotations of a constructor."""

import difflib
import inspect
import math
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from anabranch.config import Duration, Rate, Size
from anabranch.errors import ConfigError
from anabranch.units import parse_duration, parse_rate, parse_size

_TRUTHS = {"true": True, "yes": True, "on": True, "1": True}
_TRUTHS |= {"false": False, "no": False, "off": False, "0": False}


def parse_options(text: str, kind: type) -> dict[str, object]:
    """The arguments for `kind(...)` that `text` gives."""
    everything = _parameters(kind)
    open_ended = any(each.kind is each.VAR_KEYWORD for each in everything)
    parameters = {
        each.name: each
        for each in everything
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
    }
    arguments: dict[str, object] = {}
    for key, value in _pairs(text).items():
        if key not in parameters and not open_ended:
            raise ConfigError(_unknown(key, list(parameters)))
        try:
            arguments[key] = _convert(value, _type_of(parameters.get(key)))
        except ConfigError as error:
            raise ConfigError(f"option {key}: {error}") from None
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise ConfigError(f"the option {name} is missing; add ,{name}=VALUE")
    return arguments


def _parameters(kind: type) -> list[inspect.Parameter]:
    try:
        signature = inspect.signature(kind, eval_str=True)
    except NameError:  # an annotation that exists only for the type checker
        signature = inspect.signature(kind)
    return list(signature.parameters.values())


def _pairs(text: str) -> dict[str, str]:
    """A piece with no `=` continues the value before it, as in `rates=1,5,10`."""
    pairs: dict[str, str] = {}
    key = None
    for piece in filter(str.strip, text.split(",")):
        name, equals, value = piece.partition("=")
        if equals:
            key = name.strip().replace("-", "_")
            if key in pairs:
                raise ConfigError(f"the option {key} is given twice; keep one")
            pairs[key] = value.strip()
        elif key is None:
            raise ConfigError(
                f"{piece.strip()!r} has no value; write options as key=value, "
                "and give each policy its own --policy"
            )
        else:
            pairs[key] += f",{piece}"
    return pairs


def _unknown(key: str, known: list[str]) -> str:
    if not known:
        return f"unknown option {key!r}; it takes no options"
    close = difflib.get_close_matches(key.lower(), known, n=1)
    cure = f"did you mean {close[0]!r}?" if close else f"the options are {', '.join(known)}"
    return f"unknown option {key!r}; {cure}"


def _type_of(parameter: inspect.Parameter | None) -> object:
    """Its annotation, or failing that the type of its default."""
    if parameter is None:
        return str
    if parameter.annotation is parameter.empty or isinstance(parameter.annotation, str):
        return type(parameter.default) if type(parameter.default) in _READERS else str
    return parameter.annotation


def _convert(text: str, kind: object) -> object:
    origin, members = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin is typing.Annotated:
        return _convert(text, members[0])
    if origin in (typing.Union, types.UnionType):
        return _first_fit(text, [each for each in members if each is not types.NoneType])
    if origin is typing.Literal:
        return _choose(text, {str(each).lower(): each for each in members})
    if origin in (list, tuple, Sequence):
        items = [_convert(item.strip(), members[0] if members else str) for item in text.split(",")]
        return items if origin is list else tuple(items)
    if kind in (typing.Any, object):
        return text
    if kind not in _READERS:
        raise ConfigError("it can only be set from Python")
    return _READERS[kind](text)


def _first_fit(text: str, kinds: list[object]) -> object:
    problems = []
    for kind in kinds:
        try:
            return _convert(text, kind)
        except ConfigError as error:
            problems.append(error)
    raise problems[0]


def _choose(text: str, choices: Mapping[str, object]) -> object:
    if text.lower() not in choices:
        raise ConfigError(f"{text!r} is not one of {', '.join(choices)}")
    return choices[text.lower()]


def _whole(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise ConfigError(f"{text!r} is not a whole number") from None


def _number(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise ConfigError(f"{text!r} is not a number like 0.05")


def _path(text: str) -> Path:
    if not text:
        raise ConfigError("give the name of a file")
    return Path(text).expanduser()


_READERS: dict[object, Callable[[str], object]] = {
    str: str,
    int: _whole,
    float: _number,
    bool: lambda text: _choose(text, _TRUTHS),
    Path: _path,
    Duration: lambda text: Duration(parse_duration(text)),
    Rate: lambda text: Rate(parse_rate(text)),
    Size: lambda text: Size(parse_size(text)),
}
