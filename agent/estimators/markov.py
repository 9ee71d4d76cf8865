"""`markov`: each path is a hidden Markov chain, whose present state Viterbi infers."""

import logging
import math
from collections import deque
from pathlib import Path

import numpy as np

from anabranch.agent.estimators.base import Estimator
from anabranch.agent.estimators.bayes import Bayes
from anabranch.agent.policy import ChunkTime, PathView
from anabranch.models import load_models
from anabranch.planner.fitting import first_guess, natural_step
from anabranch.planner.fitting_models import to_chain
from anabranch.planner.hmm import Chain, Chunks, improve
from anabranch.planner.hmm_viterbi import Viterbi
from anabranch.text import printable

STATES = 3  # of a learnt model, as in the paper: poor, usual and good
WINDOW = 512  # chunks a path that are learnt from; a round of EM on them takes about a millisecond
FIRST_LESSON = 32  # chunks before the first round of EM; the wait then doubles
LONGEST_WAIT = 512  # chunks between rounds: each chunk is learnt from once, at a few microseconds
# The deviance beyond which a chunk fits no state: four standard deviations.
SURPRISE = 16.0
REPLAYED = 8  # chunks from which a new model's Viterbi finds its state

logger = logging.getLogger(__name__)


class Markov(Estimator):
    """Follows the models in `file`, or learns its own.

    While a path has no model yet, or its last chunk fits no state, `bayes` stands in.
    """

    def __init__(self, file: Path | None = None) -> None:
        self._file = file
        self._models = load_models(file) if file else ()
        self._stand_in = Bayes()
        self._trackers: dict[int, _Tracker] = {}

    def observe(self, chunk: ChunkTime) -> None:
        self._stand_in.observe(chunk)
        if tracker := self._trackers.get(chunk.path):
            tracker.observe(chunk.now - chunk.seconds / 2, chunk.packets, chunk.seconds)

    def pace(self, path: PathView, now: float) -> float:
        tracker = self._trackers.get(path.index)
        if tracker is None:
            chain = self._given(path)
            tracker = self._trackers[path.index] = _Tracker(chain) if chain else _Learner()
        if tracker.viterbi is None or tracker.surprised:
            return self._stand_in.pace(path, now)
        return 1 / tracker.viterbi.rate(now)

    def _given(self, path: PathView) -> Chain | None:
        """The link of the path's name. An emulated relay has a new port, and so a new name, on
        every run: a `via:` path may go by its place in the list."""
        for model in self._models:
            if model.name == path.name:
                return to_chain(model)
        if path.name.startswith("via:") and path.index < len(self._models):
            return to_chain(self._models[path.index])
        if self._file:
            logger.warning("%s has no link %r; learning one", printable(str(self._file)), path.name)
        return None


class _Tracker:
    """One path's state under a fixed model."""

    def __init__(self, chain: Chain | None) -> None:
        self.viterbi = Viterbi(chain) if chain else None
        self.surprised = False

    def observe(self, time: float, packets: float, seconds: float) -> None:
        if self.viterbi:
            self.viterbi.observe(time, packets, seconds)
            self.surprised = self.viterbi.misfit(packets, seconds) > SURPRISE


class _Learner(_Tracker):
    """Improves its model as it goes, one round of EM at a time, so that no call takes long."""

    def __init__(self) -> None:
        super().__init__(None)
        self._chain: Chain | None = None
        self._window: deque[tuple[float, float, float]] = deque(maxlen=WINDOW)
        self._wait = self._countdown = FIRST_LESSON

    def observe(self, time: float, packets: float, seconds: float) -> None:
        super().observe(time, packets, seconds)
        self._window.append((time, packets, seconds))
        self._countdown -= 1
        if not self._countdown:
            self._learn()
            self._countdown = self._wait
            self._wait = min(2 * self._wait, LONGEST_WAIT)

    def _learn(self) -> None:
        """EM cannot part states that have merged or move one that is unused, so a fresh guess
        competes with the model in use."""
        chunks = Chunks(*np.array(self._window).T)
        best = -math.inf
        for start in filter(None, [self._chain, first_guess(chunks, STATES, natural_step(chunks))]):
            chain, likelihood = improve(start, chunks)
            if likelihood > best:
                self._chain, best = chain, likelihood
                self.viterbi = Viterbi(chain)
        for chunk in list(self._window)[-REPLAYED:]:
            super().observe(*chunk)
