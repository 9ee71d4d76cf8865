"""What every policy must cope with. Each check is a situation that a real send can meet."""

import random
from collections.abc import Callable, Sequence
from functools import partial

from anabranch.agent.engine.guard import GuardedPolicy
from anabranch.agent.policy import Batch, ChunkTime, Context, PathView
from anabranch.emulator.kit.uploads import simulated_upload
from anabranch.emulator.simulation.replication import PolicyLike, faults_unlogged, make_policy
from anabranch.errors import ConfigError, PolicyError
from anabranch.limits import MAX_BATCH, MAX_PATHS, PACKET_SIZE

Table = dict[str, object]

_VIDEO: Table = {"kind": "video", "rate": "2Mbit/s", "duration": "1s"}
_LONG_VIDEO: Table = {"kind": "video", "rate": "400kbit/s", "duration": "4s", "fps": 15}


def _link(rate: str, delay: str = "10ms", **more: object) -> Table:
    return {"rate": rate, "delay": delay, **more}


def _silent(at: str, until: str) -> Table:
    return _link("4Mbit/s", faults=[{"kind": "silence", "at": at, "until": until}])


def _scene(links: Sequence[Table], workload: Table) -> Table:
    named = [{"name": f"link-{i}", **link} for i, link in enumerate(links)]
    return {"links": named, "workload": workload}


def _paced(size: str, every: str, duration: str) -> Table:
    return {"kind": "intermittent", "size": size, "every": every, "duration": duration}


_UNLIKE = [_link("8Mbit/s"), _link("2Mbit/s", "40ms", service="exponential"), _link("300kbit/s")]
_SCENES = {
    "one path": _scene([_link("4Mbit/s")], _VIDEO),
    "unlike paths": _scene(_UNLIKE, _VIDEO),
    "more paths than packets": _scene(
        [_link("1Mbit/s")] * MAX_PATHS, _paced("4kB", "50ms", "500ms")
    ),
    "one-byte batches": _scene(_UNLIKE, _paced("1B", "10ms", "500ms")),
    "the largest batch": _scene(
        [_link("1Gbit/s", "1ms"), _link("400Mbit/s", "1ms")], _paced(f"{MAX_BATCH}B", "1s", "1s")
    ),
    "batches that arrive together": _scene(_UNLIKE, {"kind": "file", "size": "800kB"}),
    "a long pause": _scene(_UNLIKE, _paced("20kB", "1min", "3min")),
    "a path that joins late": _scene([_silent("0s", "1s"), _link("2Mbit/s")], _LONG_VIDEO),
    "a path that leaves and returns": _scene([_silent("1s", "2s"), *_UNLIKE[1:]], _LONG_VIDEO),
    "every path down": _scene([_silent("1s", "2s"), _silent("1s", "3s")], _LONG_VIDEO),
    "loss and a reset": _scene(
        [_link("4Mbit/s", loss=0.05), _link("4Mbit/s", faults=[{"kind": "reset", "at": "500ms"}])],
        _VIDEO,
    ),
}


def _delivers(scene: Table, policy: PolicyLike, *, pure: bool = False) -> None:
    upload = simulated_upload(policy, scene, pure=pure)
    if upload.received != upload.sent:
        raise PolicyError("the bytes that arrived differ from those sent: please report this")


def _repeats(policy: PolicyLike) -> None:
    first, second = (simulated_upload(policy, _SCENES["unlike paths"]) for _ in range(2))
    if first != second:
        raise PolicyError(
            "the same seed gave two different uploads: seed any randomness from `context.seed` in "
            "`start`, read no clock, and keep no state on the class"
        )


def _drive(policy: PolicyLike, context: Context, spread: float) -> None:
    """Call it directly, with figures up to `spread` times above and below the usual ones."""
    guarded, draws = GuardedPolicy(make_policy(policy), context), random.Random(0)

    def around(usual: float) -> float:
        return float(usual * spread ** draws.uniform(-1, 1))

    for number in range(60):
        now = 1e6 + number / 30  # a real clock does not start at 0
        indexes = sorted(draws.sample([0, 3, 4, 17, 300], draws.randint(1, 5)))
        views = tuple(
            PathView(
                *(i, f"path-{i}", around(5e5), around(0.02), int(around(1e4)), around(0.02), room),
                srtt=around(0.04),
                rtt_variation=draws.choice([0.0, around(0.005)]),
                loss=draws.choice([0.0, draws.random()]),
                window=int(around(3e4)),
            )
            for i, room in zip(indexes, draws.choices([0, 1, 50_000], k=5), strict=False)
        )
        size = max(round(min(around(20_000), MAX_BATCH)), 1)
        packet_size = guarded.packet_size(size)
        packets = -(-size // packet_size)
        guarded.allocate(Batch(number, packets, packets, packet_size, now, now), views)
        # A rescue or a probe is timed too, perhaps on a path that the policy has never been shown.
        path = draws.choice([*indexes, 301])
        guarded.observe(ChunkTime(path, number, size, size / PACKET_SIZE, around(0.02), now))
        guarded.delivered(number, size, now - around(0.02), now)
        if guarded.error:
            raise guarded.error


CHECKS: dict[str, Callable[[PolicyLike], None]] = {
    **{name: partial(_delivers, scene) for name, scene in _SCENES.items()},
    "no windows": partial(_delivers, _SCENES["unlike paths"], pure=True),
    "the same seed twice": _repeats,
    "no oracle": partial(_drive, context=Context(), spread=2),
    "extreme figures": partial(_drive, context=Context(simulated=True), spread=1e3),
}


def check_policy(policy: PolicyLike, only: str | None = None) -> None:
    """Run the conformance suite, or only the check of that name.

    Raises `PolicyError`, which names each check that failed. Its `__cause__` is the first
    exception that the policy raised, if it raised any. An unknown name is a `ConfigError`.
    """
    if only is not None and only not in CHECKS:
        raise ConfigError(f"there is no check named {only!r:.80}: choose from {'; '.join(CHECKS)}")
    make_policy(policy)  # one that cannot be made is one error, not one a check
    failures, cause = [], None
    for name in CHECKS if only is None else [only]:
        try:
            with faults_unlogged():
                CHECKS[name](policy)
        except (ConfigError, PolicyError) as error:
            failures.append(f"with {name}: {error}")
            cause = cause or error.__cause__
    if failures:
        raise PolicyError("\n".join(failures)) from cause
