"""Sources for real agents, and what lands from them."""

import hashlib
import sys

import pytest

from benchmarks.rig import open_rig


@pytest.fixture
def rig(tmp_path):
    if sys.platform != "linux":
        pytest.skip("the rig reserves its port as only Linux can")
    with open_rig(tmp_path) as opened:
        yield opened


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def read_files(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in found}


def digests(files):
    """For comparing, so that a failure prints no megabytes."""
    return {name: (len(data), hashlib.sha256(data).hexdigest()) for name, data in files.items()}
