from tests.support.uploads import rig

__all__ = ["rig"]
