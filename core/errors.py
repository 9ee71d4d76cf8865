"""The errors that Anabranch expects. Each message names the cause and the cure."""

import contextlib
from collections.abc import Iterator


class AnabranchError(Exception):
    """Something failed in a way that a user can act on. The command line exits with 1."""


class ConfigError(AnabranchError):
    """An argument, option or file that the user gave is wrong. The command line exits with 2."""


class UploadError(AnabranchError):
    """An upload could not be completed."""


class PolicyError(AnabranchError):
    """A policy raised an exception or returned something that is not an allocation."""


class ProtocolError(AnabranchError):
    """The peer broke the protocol. This ends its connection and nothing else."""


def reason(error: BaseException) -> str:
    """The operating system's words for an error, without Python's `[Errno n]` around them."""
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return text[0].lower() + text[1:] if text[1:2].islower() else text


def first_leaf(error: BaseException) -> BaseException:
    """The first exception inside any nesting of the groups that trio's nurseries raise."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error


@contextlib.contextmanager
def ungrouped() -> Iterator[None]:
    """Raise a lone error without the nurseries' groups, so that a plain `except` catches it."""
    try:
        yield
    except BaseExceptionGroup as group:
        error: BaseException = group
        while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
            error = error.exceptions[0]
        raise error from error.__cause__
