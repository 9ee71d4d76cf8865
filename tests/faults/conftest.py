from tests.receiver.conftest import virtual
from tests.support.uploads import rig

__all__ = ["rig", "virtual"]
