"""Fits one path of a recording, and says how well the model fits and what to doubt."""

from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from anabranch.models import LinkModel, Service
from anabranch.planner.fitting import fit, slowest_first
from anabranch.planner.fitting_models import to_model
from anabranch.planner.fitting_timed import fit_timed
from anabranch.planner.hmm import LONGEST_GAP, Array, Chunks
from anabranch.units import format_duration

# Packet times count as constant below the first dispersion, and as exponential within the others.
STEADY, EXPONENTIAL = 0.25, (0.75, 1.33)
AGREEMENT = 0.01  # within which a steady fit yields to the plain mean, which uses every chunk
NOISE_SAMPLES = 200  # with fewer, states that are asked for are fitted to the times as they are
FEW_SAMPLES = 10  # per state; with fewer, its chances of moving are guesses
FEW_VISITS = 10  # to a state; with fewer, its share of the time is unsure by over a third
LOUD = 0.5  # timing noise over a typical chunk's time, above which states may be hidden
MANY_OUTLIERS = 0.2  # of the time
POOR_ERROR = 0.25  # of a trace's typical sample


@dataclass(frozen=True, slots=True)
class FittedPath:
    model: LinkModel
    samples: int
    typical_error: float  # the median share by which a sample's rate misses its state's
    timing_noise: float | None  # seconds, root mean square; None if the times were taken as exact
    left_out: float  # the share of the samples' time in outliers, which the model does not replay
    warnings: tuple[str, ...]


def fit_trace(name: str, steps: Chunks, states: int | None, step: float | None) -> FittedPath:
    """`steps` are what the link could carry in each step. They are taken to be exact."""
    return _fit_exact(name, steps, states, step, "constant")


def _fit_exact(
    name: str,
    chunks: Chunks,
    states: int | None,
    step: float | None,
    service: Service,
    *doubts: str,
) -> FittedPath:
    chain = fit(chunks, states, step)
    model = to_model(name, chain, service)
    rates = np.array(model.state_rates) * chain.rates.max() / max(model.state_rates)
    error = float(np.median(_errors(chunks, rates[:, None]).min(axis=0)))
    warnings = [*doubts, *_too_short(model, chunks)]
    if error > POOR_ERROR:
        warnings.append("the states fit poorly: ask for more with --states")
    return FittedPath(model, len(chunks), error, None, 0.0, tuple(warnings))


def fit_log(name: str, chunks: Chunks, states: int | None, step: float | None) -> FittedPath:
    """`chunks` were timed by an agent and a receiver, with whatever errors that brings."""
    if states and len(chunks) < NOISE_SAMPLES:
        assumed = (
            f"under {NOISE_SAMPLES} chunks, so packet times are assumed to be exponential and "
            "timing noise is not left out: record for longer"
        )
        return _fit_exact(name, chunks, states, step, "exponential", assumed)
    found = fit_timed(chunks, states, step)
    chain, dispersion = found.model.chain, found.model.dispersion
    mean = chunks.packets.sum() / chunks.seconds.sum()
    if len(chain.rates) == 1 and abs(chain.rates[0] / mean - 1) < AGREEMENT:
        chain.rates[0] = mean
    model = to_model(name, slowest_first(chain), "constant")
    if EXPONENTIAL[0] <= dispersion <= EXPONENTIAL[1]:
        model = replace(model, service="exponential")
    elif dispersion >= STEADY:
        model = replace(model, service="gamma", shape=float(f"{1 / dispersion:.2g}"))
    met = found.posterior.belief.sum(axis=2).argmax(axis=1)
    error = float(np.median(_errors(found.chunks, chain.rates[met])))
    left_out = max(1 - float(found.busy.sum() / found.chunks.seconds.sum()), 0.0)
    warnings = _too_short(model, chunks)
    if found.noise > LOUD * (usual := float(np.median(chunks.seconds))):
        warnings.append(
            f"the noise is large beside a chunk's {format_duration(usual)}, so rates are rough and "
            "states may be hidden: record a faster stream or a file, or use quieter hosts"
        )
    if left_out > MANY_OUTLIERS:
        warnings.append("much of the time fits no state: ask for more with --states")
    return FittedPath(model, len(chunks), error, found.noise, left_out, tuple(warnings))


def _errors(chunks: Chunks, rates: Array) -> Array:
    """By how much each chunk's rate differs from `rates`, as a share of the greater."""
    seen = chunks.packets / chunks.seconds
    least = 1e-6 * seen.max()  # so that an outage matches a rate of 0
    errors: Array = np.abs(seen - rates) / np.maximum(np.maximum(seen, rates), least)
    return errors


def _too_short(model: LinkModel, chunks: Chunks) -> list[str]:
    if len(chunks) < FEW_SAMPLES * len(model.state_rates):
        return ["too few samples to trust: record for longer"]
    if not (markov := model.markov):
        return []
    steps = np.minimum(np.diff(chunks.times) / markov.step, LONGEST_GAP).sum()
    leaving = 1 - np.diag(markov.transitions)
    if (visits := (steps * leaving * markov.stationary()).min()) < FEW_VISITS:
        times = "once" if visits < 1.5 else f"about {visits:.0f} times"
        return [f"a state was met only {times}, so its share is rough: record for longer"]
    return []
