"""`anabranch simulate`: policies side by side on a scene, in virtual time.

The flags go to `emulator.simulate`. `table.py` prints the result, and `report.py` and `chart.py`
make the page of `--report`.
"""

import contextlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, TextIO

import typer

from anabranch.errors import ConfigError, reason
from anabranch.text import printable
from anabranch.units import parse_duration


def command(
    config: Annotated[
        str, typer.Argument(metavar="CONFIG", help="A scene: a TOML file or a shipped name.")
    ],
    policy: Annotated[
        list[str] | None,
        typer.Option(
            "--policy",
            metavar="POLICY",
            help="A name or FILE.py:Class, then any ,key=value. Repeat it to compare. "
            "[default: auto, adaptive, proportional and jsq]",
        ),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="[default: the config's seed]")
    ] = None,
    replications: Annotated[
        int | None,
        typer.Option(metavar="N", help="Independent runs of each policy. [default: 4]"),
    ] = None,
    duration: Annotated[
        str | None, typer.Option(metavar="TIME", help="Of the workload. [default: the config's]")
    ] = None,
    warm_up: Annotated[
        str, typer.Option(metavar="TIME", help="Leave out the times of batches before this.")
    ] = "0s",
    pure: Annotated[
        bool, typer.Option("--pure", help="No rescue and no windows: the paper's fork-join queue.")
    ] = False,
    paper: Annotated[
        bool,
        typer.Option(
            "--paper",
            help="The paper's own setting: as --pure, but chains move once a batch, "
            "and feedback comes at once.",
        ),
    ] = False,
    transport: Annotated[
        str | None,
        typer.Option(
            metavar="auto|udp|tcp", help="What carries the data. [default: auto, as send]"
        ),
    ] = None,
    traces: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where trace files are. [default: beside the config]"),
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Processes. [default: one a core]")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, in seconds.")] = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write a page with charts.")
    ] = None,
    batches: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Also write a row for each batch.")
    ] = None,
) -> None:
    """Compare policies on emulated links, in virtual time.

    All meet the same arrivals and link states, and the same seed gives the same output.
    """
    from anabranch.cli.simulate.report import render_report
    from anabranch.cli.simulate.table import render_text
    from anabranch.emulator.simulation import simulator
    from anabranch.emulator.simulation.batch_table import write_csv
    from anabranch.emulator.simulation.results import table_parts
    from anabranch.emulator.simulation.workers import cores

    if report:
        _check_output("--report", report, ".html", ".htm")
    if batches:
        _check_output("--batches", batches, ".csv")
    scene = simulator.prepare_scene(
        config, traces, None if duration is None else parse_duration(duration)
    )
    # A policy's `print` is no data.
    with contextlib.redirect_stdout(sys.stderr), _progress() as on_progress:
        found = simulator.simulate(
            scene,
            list(dict.fromkeys(policy or simulator.POLICIES)),
            seed=seed,
            replications=simulator.REPLICATIONS if replications is None else replications,
            pure=pure,
            paper=paper,
            transport=transport,
            warm_up=parse_duration(warm_up),
            jobs=min(jobs or cores(), cores()),
            on_progress=on_progress,
        )
    name = printable(Path(config).name.removesuffix(".toml"))
    print(found.to_json() if as_json else render_text(name, scene, found))
    if as_json:
        for result in found.policies:
            if not result.stable:
                print(f"{printable(result.policy)} did not keep up", file=sys.stderr)
    try:
        if report:
            with _writing(report) as file:
                file.write(render_report(name, scene, found))
    finally:  # one that cannot be written must not cost a long run the other
        if batches:
            with _writing(batches) as file:
                write_csv(file, table_parts(found.policies))


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[int, int], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return

    def show(text: str) -> None:
        print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)

    show("Simulating")
    try:
        yield lambda done, total: show(f"Simulating: {done} of {total} runs done")
    finally:
        show("")


def _check_output(option: str, file: Path, *suffixes: str) -> None:
    """Refuse before the simulation, which can take minutes."""
    if file.suffix.lower() not in suffixes or file.is_dir():
        raise ConfigError(f"{option} {file}: name a file that ends in {suffixes[0]}")
    if not file.parent.is_dir():
        raise ConfigError(f"cannot write {file}: there is no folder {file.parent}")
    if not os.access(file.parent, os.W_OK):
        raise ConfigError(f"cannot write {file}: choose a folder that you may write to")


@contextlib.contextmanager
def _writing(file: Path) -> Iterator[TextIO]:
    try:
        # Written beside its place first, so that a full disk leaves no half and spares the old.
        with tempfile.TemporaryDirectory(dir=file.parent) as folder:
            with open(draft := Path(folder, "draft"), "w", encoding="utf-8", newline="") as opened:
                yield opened
            os.replace(draft, file)
    except OSError as error:
        raise ConfigError(f"cannot write {file}: {reason(error)}") from None
    print(f"Wrote {printable(str(file))}", file=sys.stderr)
