"""Anabranch beside kernel MPTCP, one link's TCP and the limit. Needs Linux and root."""

import argparse
import contextlib
import os
import platform
import shlex
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import msgspec

from anabranch.emulator.config import find_scene, load_scene
from anabranch.errors import AnabranchError, ConfigError
from anabranch.models import read_versioned
from anabranch.units import parse_duration
from benchmarks.scenes.campaign import campaign, limit_run, make_case, stop_on_signals
from benchmarks.scenes.results import Results, Run, load_results
from benchmarks.scenes.table import markdown, notes
from benchmarks.scenes.tools import Anabranch, Mptcp, Tool, make_identity
from benchmarks.scenes.trial import Case

SCENES = ("steady", "cut", "lossy", "lte", "drive", "town", "bulk", "bulk-lte")
BASELINES = ("limit", "single", "mptcp-bbr", "mptcp-cubic")
TOOLS = (*BASELINES, "adaptive", "auto")


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError("write a whole number, 1 or more")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scenes", description=__doc__)
    add = parser.add_argument
    add("--traces", type=Path, metavar="DIR", help="without it, scenes that need one are left out")
    add("--scene", action="append", help=f"a config, or one of {', '.join(SCENES)}; repeatable")
    add("--tool", action="append", help=f"{', '.join(TOOLS)} or any POLICY; repeatable")
    add("--runs", type=_count, default=3, help="of each tool on each scene (default: 3)")
    add(
        "--jobs", type=_count, default=2 * (os.cpu_count() or 1), help="at once (default: 2 a core)"
    )
    add("--seed", type=int, help="of frame sizes and losses, in place of each scene's own")
    add("--trace-offset", default="0s", metavar="TIME", help="begin each trace this far in: 40s")
    add("--send-args", default="", metavar="TEXT", help="more for `send`: --send-args='--flag x'")
    add("--out", type=Path, default=Path("build/bench"), metavar="DIR", help="default: build/bench")
    add(
        "--render",
        type=Path,
        action="append",
        metavar="JSON",
        help="measure nothing, and render these results; with several, a later file's runs of a "
        "tool on a scene replace an earlier one's",
    )
    return parser


def _cases(options: argparse.Namespace) -> Iterator[Case]:
    offset = parse_duration(options.trace_offset)
    for name in dict.fromkeys(options.scene or SCENES):
        chosen = options.scene or options.traces
        if not chosen and any(
            "trace" in link for link in read_versioned(find_scene(name))["links"]
        ):
            print(f"{name}: left out, since it needs --traces", file=sys.stderr)
            continue
        scene = load_scene(name, traces=options.traces)
        yield make_case(Path(name).stem, scene, options.seed, offset)


def _measure(options: argparse.Namespace, runs: list[Run]) -> None:
    cases, names = list(_cases(options)), list(dict.fromkeys(options.tool or TOOLS))
    runs += [limit_run(case, case.scene.links) for case in cases]
    with tempfile.TemporaryDirectory(prefix="anabranch-") as folder:
        mptcp = [name for name in names if name in BASELINES and name.startswith("mptcp")]
        tools: list[Tool] = [Mptcp(name, name.removeprefix("mptcp-")) for name in mptcp]
        if policies := [name for name in names if name not in BASELINES]:
            identity, extra = make_identity(Path(folder)), tuple(shlex.split(options.send_args))
            tools += [Anabranch(policy, identity, extra) for policy in policies]
        ended = campaign(
            cases, tools, single="single" in names, runs=options.runs, jobs=options.jobs
        )
        with contextlib.closing(ended):
            for run in ended:
                runs.append(run)
                figures = " / ".join(f"{each * 1000:.0f}" for each in run.figures)
                line = f"{run.scene}, {run.tool}: {figures} ms, wire {run.wire:.3f}"
                print(*filter(None, [line, notes([run]), run.error]), sep="; ", file=sys.stderr)


def _method() -> str:
    command = shlex.join(["python", "-m", "benchmarks.scenes", *sys.argv[1:]])
    machine = f"Linux {platform.release()}, {os.cpu_count()} {platform.machine()} cores"
    return f"`{command}` on {machine}, Python {platform.python_version()}."


def _merged(paths: list[Path]) -> Results:
    stored = [load_results(path) for path in paths]
    latest = {
        (scene, tool): runs
        for results in stored
        for scene, tools in results.by_scene().items()
        for tool, runs in tools.items()
    }
    method = "\n".join(results.method for results in stored)
    return Results(method=method, runs=[run for runs in latest.values() for run in runs])


def _render(results: Results, out: Path) -> None:
    from benchmarks.scenes.plot import plot  # after the runs, whose processes are forked from this

    table = markdown(results)
    (out / "results.md").write_text(table, encoding="utf-8")
    print(table, flush=True)
    plot(results, out / "latency.png")


def main() -> int:
    options = _parser().parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    if options.render:
        _render(_merged(options.render), options.out)
        return 0
    stop_on_signals()
    results = Results(method=_method(), runs=[])
    try:
        _measure(options, results.runs)
    finally:
        if results.runs:  # what an interrupted benchmark measured is kept too
            (options.out / "results.json").write_bytes(msgspec.json.encode(results))
    _render(results, options.out)
    return 1 if any(run.error for run in results.runs) else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (AnabranchError, OSError) as error:
        print(f"benchmark: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, ConfigError) else 1)
