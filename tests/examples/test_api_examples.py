import subprocess
import sys
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(example, *arguments):
    return subprocess.check_output([sys.executable, EXAMPLES / example, *arguments], text=True)


def test_the_files_example_delivers_a_file(tmp_path):
    (tmp_path / "note").write_bytes(b"hello")
    assert run("send_files.py", tmp_path / "out", tmp_path / "note") == "1 files, 5 bytes sent\n"
    assert (tmp_path / "out/laptop/note").read_bytes() == b"hello"


def test_the_live_example_prints_each_reading():
    readings = [f"buoy/readings: reading {number}" for number in range(3)]
    assert run("live_stream.py").splitlines() == [*readings, "27 bytes confirmed"]
