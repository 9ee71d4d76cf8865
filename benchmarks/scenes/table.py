"""Results as Markdown."""

import statistics
from collections.abc import Iterator, Sequence

from benchmarks.scenes.results import PERCENTILES, Results, Run, medians

LATE = 0.005  # seconds of the forwarder's lateness, at p99, beyond which a run is suspect
_FAMILIES = ("limit", "single", "mptcp")

Tools = dict[str, list[Run]]


def rank(tool: str) -> tuple[int, str]:
    """Baselines first."""
    return next((i for i, each in enumerate(_FAMILIES) if tool.startswith(each)), 3), tool


def markdown(results: Results) -> str:
    scenes = results.by_scene()
    live = {name: tools for name, tools in scenes.items() if len(_any(tools).latencies) > 1}
    bulk = {name: tools for name, tools in scenes.items() if name not in live}
    parts = [results.method]
    if live:
        headings = ["scene", "tool", *(f"p{each}" for each in PERCENTILES), "wire", "CPU", "notes"]
        parts.append("Frame latency in ms: the median of the runs (least–most).")
        parts.append(_table(headings, list(_rows(live))))
    if summary := list(_summary(live)):
        headings = ["tool", "p99 over the better MPTCP's", "wire: mean, most", "behind a baseline"]
        parts.append(f"Over {', '.join(live)}; the ratio is a geometric mean.")
        parts.append(_table(headings, summary))
    if bulk:
        parts.append("A file's time in ms, and its throughput as a share of the limit's.")
        headings = ["scene", "tool", "total", "of the limit", "wire", "CPU", "notes"]
        parts.append(_table(headings, list(_rows(bulk))))
    parts.append("CPU is the share of a core that the sender, then the receiver, used.")
    return "\n\n".join(parts) + "\n"


def _any(tools: Tools) -> Run:
    return next(iter(tools.values()))[0]


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (headings, ["---"] * len(headings), *rows))


def _rows(scenes: dict[str, Tools]) -> Iterator[list[str]]:
    for scene, tools in scenes.items():
        for tool in sorted(tools, key=rank):
            runs = tools[tool]
            cells = [_spread(each) for each in zip(*(run.figures for run in runs), strict=True)]
            if len(cells) == 1:
                known = "limit" in tools and not any(run.missing for run in runs)
                cells.append(
                    f"{medians(tools['limit'])[0] / medians(runs)[0]:.1%}" if known else ""
                )
            wire = f"{_wire(runs):.3f}" if runs[0].sent else ""
            sides = list(zip(*(run.cpu for run in runs), strict=True))[:2]
            cpu = ", ".join(f"{statistics.median(side):.0%}" for side in sides)
            yield [scene, tool, *cells, wire, cpu, notes(runs)]


def _spread(values: Sequence[float]) -> str:
    low, middle, high = (f"{pick(values) * 1000:,.0f}" for pick in (min, statistics.median, max))
    return f"{middle} ({low}–{high})" if len(values) > 1 else middle


def _wire(runs: Sequence[Run]) -> float:
    return statistics.median(run.wire for run in runs)


def notes(runs: Sequence[Run]) -> str:
    found = []
    if failed := sum(bool(run.error) for run in runs):
        found.append(f"{failed} of {len(runs)} runs FAILED")
    if missing := max(run.missing for run in runs):
        found.append(f"up to {missing} of {len(runs[0].latencies)} frames never came")
    if late := [run.lateness for run in runs if run.lateness > LATE]:
        found.append(f"forwarder up to {max(late) * 1000:.0f} ms late in {len(late)} of the runs")
    return "; ".join(found)


def _best(tools: Tools, *families: str) -> list[float]:
    """The best median in each figure, among the tools of these families."""
    figures = [medians(runs) for tool, runs in tools.items() if tool.startswith(families)]
    return [min(column) for column in zip(*figures, strict=True)]


def _summary(live: dict[str, Tools]) -> Iterator[list[str]]:
    everywhere = {tool for tools in live.values() for tool in tools}
    everywhere.intersection_update(*live.values())
    for tool in sorted(everywhere, key=rank):
        if tool.startswith(("single", "mptcp")):
            continue
        ratios, behind = [], []
        for scene, tools in live.items():
            own = medians(tools[tool])
            if mptcp := _best(tools, "mptcp"):
                ratios.append(own[-1] / mptcp[-1])
            compared = zip(PERCENTILES, own, _best(tools, "mptcp", "single"), strict=False)
            behind += [f"{scene} p{at}" for at, ours, theirs in compared if ours > theirs]
        wires = [_wire(tools[tool]) for tools in live.values()]
        yield [
            tool,
            f"{statistics.geometric_mean(ratios):.2f}" if len(ratios) == len(live) else "",
            f"{statistics.mean(wires):.3f}, {max(wires):.3f}" if any(wires) else "",
            ", ".join(behind),
        ]
