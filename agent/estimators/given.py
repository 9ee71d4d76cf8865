"""The link models that a user has given, and which path each belongs to."""

import logging
from pathlib import Path

from anabranch.agent.policy import PathView
from anabranch.models import LinkModel, load_models
from anabranch.text import printable

logger = logging.getLogger(__name__)


class GivenModels:
    def __init__(self, file: Path | None) -> None:
        self._file = file
        self.all = load_models(file) if file else ()

    def find(self, path: PathView) -> LinkModel | None:
        """By name, or by place for an emulated relay, whose port is new on every run."""
        named = [model for model in self.all if model.name == path.name]
        placed = self.all[path.index :] if path.name.startswith("via:") else ()
        found = next(iter(named or placed), None)
        if self._file and found is None:
            logger.warning("%s has no link %r; learning one", printable(str(self._file)), path.name)
        return found
