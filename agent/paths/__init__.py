"""The host's side of a path: which ways lead to the receiver, and what each one costs."""

from anabranch.agent.paths.finder import find_routes

__all__ = ["find_routes"]
