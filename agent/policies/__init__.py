"""The allocation policies, one a module, and `load_policy`, which makes one from its name."""

from anabranch.agent.policies.registry import BUILT_IN, load_policy

__all__ = ["BUILT_IN", "load_policy"]
