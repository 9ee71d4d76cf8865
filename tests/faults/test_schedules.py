import sys

import pytest

from tests.faults.schedule import KINDS, Schedule, WrongBytesError

QUICK, ALL = 8, 1000

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the disk model needs /proc")


@pytest.mark.parametrize(
    "seed", [*range(QUICK), *(pytest.param(n, marks=pytest.mark.long) for n in range(QUICK, ALL))]
)
def test_no_byte_is_lost_or_repeated(tmp_path, seed, record_property):
    record_property("faults", dict(Schedule(seed, tmp_path).run().faults))


def test_a_seed_gives_the_same_run_every_time(tmp_path_factory):
    first, second = (Schedule(7, tmp_path_factory.mktemp("run")).run() for _ in range(2))
    assert first.history == second.history
    assert first.faults


@pytest.mark.parametrize(
    ("kind", "side", "lies"),
    [
        pytest.param("file", "receiver", lambda path: path.is_file(), id="a file's bytes"),
        pytest.param("folder", "receiver", lambda path: path.is_dir(), id="a file's name"),
        pytest.param("stream", "receiver", lambda path: path.name == "data", id="a recording"),
        pytest.param("spooled", "agent", lambda path: path.suffix == ".log", id="a spool"),
    ],
)
def test_the_schedules_catch_a_sync_that_lies(tmp_path_factory, kind, side, lies):
    with pytest.RaisesGroup(WrongBytesError, flatten_subgroups=True, allow_unwrapped=True):
        for seed in range(KINDS.index(kind), 200, len(KINDS)):
            Schedule(seed, tmp_path_factory.mktemp("run"), {side: lies}).run()
