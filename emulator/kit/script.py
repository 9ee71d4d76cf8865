"""A test's script, which watches an upload and changes its links while it runs.

A script is a generator function. It is given a `RunningUpload`, and yields the seconds to let pass
before it goes on. Whoever runs the upload steps it, so one script serves virtual and real time.
"""

import inspect
import math
from collections.abc import Callable, Generator, Sequence

from msgspec.structs import replace

from anabranch.emulator.links.link import Link
from anabranch.emulator.links.link_spec import BackSpec
from anabranch.emulator.scene import LinkSpec
from anabranch.errors import ConfigError

LEAST_PAUSE = 0.001  # seconds; so that a script that polls with `yield 0` lets time move

Script = Callable[["RunningUpload"], Generator[float, None, None]]


class RunningUpload:
    """An upload as a script sees it. The figures are brought up to date after each `yield`."""

    def __init__(self, links: Sequence[Link]) -> None:
        self.links = {link.name: link for link in links}
        self.now = 0.0  # seconds since the first batch
        self.received = 0  # bytes that have come out at the receiver
        self.path_bytes = dict.fromkeys(self.links, 0)  # sent on each link so far, copies included


class ScriptRunner:
    def __init__(
        self, script: Script | None, specs: Sequence[LinkSpec], links: Sequence[Link]
    ) -> None:
        self.due = math.inf if script is None else 0.0  # when to call `step`, from the first batch
        self.specs = list(specs)  # each at the worst that the script made it
        self._upload = RunningUpload(links)
        if script is not None:
            steps = None if inspect.iscoroutinefunction(script) else script(self._upload)
            if not isinstance(steps, Generator):
                raise ConfigError(
                    "`during` must be a generator function, which yields the seconds to wait"
                )
            self._steps = steps

    def step(self, now: float, received: int, path_bytes: dict[str, int]) -> None:
        """Run the script up to its next `yield`. Whatever it raises is passed on."""
        upload = self._upload
        upload.now, upload.received, upload.path_bytes = now, received, path_bytes
        try:
            pause = next(self._steps)
        except StopIteration:
            self.due = math.inf
        else:
            if not (isinstance(pause, int | float) and 0 <= pause < math.inf):
                raise ConfigError(f"`during` yielded {pause!r:.80}: yield seconds, like 0.5")
            self.due += max(pause, LEAST_PAUSE)
        for i, link in enumerate(upload.links.values()):
            if link.loss > self.specs[i].loss:
                self.specs[i] = replace(self.specs[i], loss=link.loss)
            if link.downlink.loss > (back := self.specs[i].back or BackSpec()).loss:
                self.specs[i] = replace(self.specs[i], back=replace(back, loss=link.downlink.loss))
            if self.specs[i].udp and not link.passes_udp(now):
                self.specs[i] = replace(self.specs[i], udp=False)

    def check_ended(self, seconds: float) -> None:
        """A test whose fault was never made must not pass."""
        if self.due < math.inf:
            raise ConfigError(
                f"the upload was done after {seconds:.3g} s, while `during` was still waiting "
                f"until {self.due:.3g} s: lengthen the workload, or end the script sooner"
            )
