"""The sending side: send files or a live stream from a program, or write a policy."""

import importlib
from typing import TYPE_CHECKING

from anabranch.agent.policy import Batch, ChunkTime, Context, PathView, Policy, split
from anabranch.agent.status import SendStatus
from anabranch.config import Duration, Rate, Size

if TYPE_CHECKING:
    from anabranch.agent.api import Send, Stream, open_send, open_stream, send

__all__ = [
    "Batch",
    "ChunkTime",
    "Context",
    "Duration",
    "PathView",
    "Policy",
    "Rate",
    "Send",
    "SendStatus",
    "Size",
    "Stream",
    "open_send",
    "open_stream",
    "send",
    "split",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        # A policy or a simulation should not wait for trio, TLS and the host's interfaces.
        if name in __all__:
            return getattr(importlib.import_module("anabranch.agent.api"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
