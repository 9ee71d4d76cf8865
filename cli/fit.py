"""`anabranch fit`: from a chunk log or a trace to a Markov model."""

import json
import os
import re
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from anabranch.agent.driver.chunklog import is_chunk_log
from anabranch.config import Duration
from anabranch.errors import ConfigError, reason
from anabranch.models import SHORTEST_STEP, format_models
from anabranch.text import printable
from anabranch.units import format_duration, format_rate, parse_duration

if TYPE_CHECKING:
    from anabranch.planner.fitting_report import FittedPath

MOST_STATES = 10  # time grows with the fourth power of this

_KEY = re.compile(r'\b(time|rate|unit|time_unit|where|step) = "')


def command(
    log: Annotated[
        Path, typer.Argument(metavar="LOG", help="A log from `send --log`, or a trace of rates.")
    ],
    out: Annotated[
        Path, typer.Option(metavar="MODEL.toml", help="Where to write; - is standard output.")
    ],
    states: Annotated[
        int | None,
        typer.Option(
            min=1, max=MOST_STATES, metavar="N", help="States per path. [default: chosen]"
        ),
    ] = None,
    step: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="How often the chain moves. [default: once a sample]"),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace MODEL.toml.")] = False,
    time: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="A trace's column of times.")
    ] = None,
    rate: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="A trace's column of rates.")
    ] = None,
    unit: Annotated[
        str | None, typer.Option("--unit", metavar="UNIT", help="Of those rates, like kbit/s.")
    ] = None,
    time_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="Of those times, like ms.")
    ] = None,
    where: Annotated[
        str | None, typer.Option(metavar="COLUMN=VALUE", help="Read only these rows of a trace.")
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the states, and how well they fit, as JSON.")
    ] = False,
) -> None:
    """Fit a Markov model to each path of a log or a trace.

    `emulate` and `simulate` replay the model, and `--policy adaptive,model=MODEL.toml` uses it.
    """
    from anabranch.emulator.recordings import fit_log_file, fit_trace_file
    from anabranch.emulator.traces import TraceSpec

    seconds = None if step is None else parse_duration(step)
    if seconds is not None and seconds < SHORTEST_STEP:
        raise ConfigError("--step must be at least 1us, like 100ms")
    _check_files(log, out, force)
    if as_json and str(out) == "-":
        raise ConfigError("--json and --out - would share standard output: give --out a file")
    paths: Iterable[FittedPath]
    if is_chunk_log(log):
        if time or rate or unit or time_unit or where:
            raise ConfigError(f"{log} is a chunk log, which has no columns or units to choose")
        paths = fit_log_file(log, states, seconds)
    else:
        try:
            spec = TraceSpec(
                file=str(log),
                time=time,
                rate=rate,
                unit=unit,
                time_unit=time_unit,
                where=where,
                step=None if seconds is None else Duration(seconds),
            )
        except ValueError as error:
            raise ConfigError(str(error)) from None
        try:
            paths = [fit_trace_file(spec, states, seconds)]
        except ConfigError as error:  # its cure names a scene's key, which is a flag here
            flagged = _KEY.sub(lambda key: f'--{key[1].replace("_", "-")} "', str(error))
            raise ConfigError(flagged) from None
    fitted = []
    for path in paths:
        print(_summary(path), file=sys.stderr)
        fitted.append(path)
    _write(out, format_models([path.model for path in fitted]), force)
    if as_json:
        print(json.dumps({"paths": [*map(_figures, fitted)]}))


def _check_files(log: Path, out: Path, force: bool) -> None:
    """Refuse before the fit, which can take a while."""
    if log.exists() and not log.is_file():
        raise ConfigError(f"{log} is not a regular file: name a saved log or trace")
    if str(out) == "-":
        return
    if not out.parent.is_dir():
        raise ConfigError(f"cannot write {out}: there is no folder {out.parent}")
    if out.exists() and not out.is_file():
        raise ConfigError(f"{out} is not a regular file: name a file, or - for standard output")
    if out.exists() and log.exists() and out.samefile(log):
        raise ConfigError(f"{out} is the recording itself: give the model another name")
    if out.exists() and not force:
        raise ConfigError(f"{out} exists: choose another name, or add --force to replace it")


def _states(path: "FittedPath") -> list[tuple[float, float, float | None]]:
    """Each state's rate, its share of the time, and the seconds of a mean visit."""
    if not (markov := path.model.markov):
        return [(path.model.state_rates[0], 1.0, None)]
    visits = [markov.step / (1 - row[state]) for state, row in enumerate(markov.transitions)]
    return list(zip(markov.rates, markov.stationary(), visits, strict=True))


def _summary(path: "FittedPath") -> str:
    model = path.model
    if markov := model.markov:
        lines = [
            f"{model.name}: {len(markov.rates)} states from {path.samples:,} samples, "
            f"mean {format_rate(markov.mean_rate)}, step {format_duration(markov.step)}"
        ]
        lines += [
            f"{format_rate(rate):>12}  {share:6.1%} of the time, "
            f"{format_duration(visit or 0)} a visit"
            for rate, share, visit in _states(path)
        ]
    else:
        rate = format_rate(model.state_rates[0])
        lines = [f"{model.name}: steady at {rate}, {path.samples:,} samples"]
    lines.append(
        f"fit: half of the samples are within {path.typical_error:.0%} of their state's rate"
    )
    if path.timing_noise is not None:
        lines.append(
            f"packet times are {model.service}; left out are {format_duration(path.timing_noise)} "
            f"of timing noise, and outliers that took {path.left_out:.0%} of the time"
        )
    return "\n  ".join([*lines, *path.warnings])


def _figures(path: "FittedPath") -> dict[str, object]:
    model = path.model
    return {
        "name": model.name,
        "samples": path.samples,
        "states": [dict(zip(("rate", "share", "visit"), s, strict=True)) for s in _states(path)],
        "step": model.markov and model.markov.step,
        "service": model.service,
        "typical_error": path.typical_error,
        "timing_noise": path.timing_noise,
        "left_out": path.left_out,
        "warnings": path.warnings,
    }


def _write(out: Path, text: str, force: bool) -> None:
    if str(out) == "-":
        sys.stdout.buffer.write(text.encode())
        return
    try:
        # Written beside its place first, so that a full disk leaves no half and spares the old.
        with tempfile.TemporaryDirectory(dir=out.parent) as folder:
            draft = Path(folder, "model")
            draft.write_bytes(text.encode())
            if not force:
                out.touch(exist_ok=False)
            os.replace(draft, out)
    except OSError as error:
        raise ConfigError(f"cannot write {out}: {reason(error)}") from None
    print(f"Wrote {printable(str(out))}", file=sys.stderr)
