"""Real `send`, `emulate` and `receive` processes, while one path goes silent and one is reset."""

import json
import random
import shutil
import subprocess

import pytest

from tests.support.uploads import digests, read_files, write_files

POLICIES = ("auto", "adaptive", "proportional", "jsq", "replicate", "coded")
# No upload can end before the faults: until then the links cannot carry all of it.
SCENE = """
[[links]]
name = "goes-silent"
rate = "{mbit}Mbit/s"
delay = "5ms"
faults = [{{ kind = "silence", at = "{first}s" }}]

[[links]]
name = "is-reset"
rate = "{mbit}Mbit/s"
delay = "10ms"
faults = [{{ kind = "reset", at = "{second}s" }}]

[[links]]
name = "steady"
rate = "{mbit}Mbit/s"
delay = "20ms"
"""


def failing_paths(rig, **scene):
    config = rig.folder / "scene.toml"
    config.write_text(SCENE.format(**scene))
    return rig.emulate(config)


def figures_of(agent):
    agent.succeed(500)
    return json.load(agent.stdout)


@pytest.mark.timeout(600)
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(
    ("size", "scene"),
    [
        pytest.param(2_000_000, {"mbit": 12, "first": 0.3, "second": 0.4}, id="2MB"),
        pytest.param(
            50_000_000, {"mbit": 60, "first": 1, "second": 2}, id="50MB", marks=pytest.mark.long
        ),
    ],
)
def test_a_file_and_a_pipe_arrive_byte_for_byte(rig, policy, size, scene):
    files = {name: random.Random(name).randbytes(size) for name in ("file", "pipe")}
    write_files(rig.folder, files)
    rig.receive()
    paths = failing_paths(rig, **scene)
    pipe = rig.start("cat", rig.folder / "pipe").stdout
    agents = [
        rig.send(rig.folder / "file", "--policy", policy, paths=paths),
        rig.send("-", "--name", "pipe", "--policy", policy, paths=paths, stdin=pipe),
    ]
    for figures in map(figures_of, agents):
        assert figures["bytes"] == size <= figures["wire_bytes"]
        assert [path["name"] for path in figures["paths"]] == paths
    assert digests(read_files(rig.landed)) == digests(files)


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
@pytest.mark.parametrize("policy", POLICIES)
def test_ffmpegs_transport_stream_arrives_byte_for_byte_and_decodes(rig, policy):
    rig.receive()
    paths, copy = failing_paths(rig, mbit=4, first=1.5, second=3), rig.folder / "copy.ts"
    encode = "ffmpeg -v error -re -f lavfi -i testsrc2=s=320x240:d=6 -b:v 2M -f mpegts -"
    tee = rig.start("tee", copy, stdin=subprocess.PIPE)
    agent = rig.send("-", "--name", "live.ts", "--policy", policy, paths=paths, stdin=tee.stdout)
    rig.start(*encode.split(), stdout=tee.stdin).succeed()
    tee.stdin.close()
    assert figures_of(agent)["bytes"] > 500_000
    assert digests(read_files(rig.landed)) == digests({"live.ts": copy.read_bytes()})
    decode = ["ffmpeg", "-v", "error", "-i", rig.landed / "live.ts", "-f", "framecrc", "-"]
    decoded = subprocess.run(decode, check=True, capture_output=True, text=True)
    frames = [line for line in decoded.stdout.splitlines() if not line.startswith("#")]
    assert (len(frames), decoded.stderr) == (6 * 25, "")


def test_empty_and_tiny_files_and_names_in_any_script_arrive(rig):
    names = ["x" * 255, "é" * 127, "映" * 85, "🎥" * 63, "تسجيل ١.mp4", "ВИДЕО", "e\u0301", "-r *?"]
    files = {"empty": b"", "one": b"1"} | {name: name.encode() for name in names}
    write_files(sources := rig.folder / "sources", files)
    receiver = rig.receive("--out", rig.out, "--once")
    figures = figures_of(rig.send(*(sources / name for name in files), paths=rig.direct(2)))
    receiver.succeed()
    assert figures["bytes"] == sum(map(len, files.values()))
    assert read_files(rig.landed) == files
