"""Likely slips in the input of a population, which show only beside the neurons that get it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import TypeGuard

import numpy as np

from ..checks import LIKE_VOLTS, Stated
from ..neurons import EIF, NeuronModel, VoltageModel
from ..population_base import PopulationBase
from .asking import (
    ABSOLUTE,
    LARGE_COUPLING,
    LARGE_DRIVE,
    LARGE_WEIGHT,
    RESTING_POTENTIALS,
    SMALL_IN_VOLTS,
    ask,
    is_doubtful_adaptation,
    is_doubtful_drive,
    with_unit,
)

# A neuron with less than this (mV) to its threshold has a scale of its own, as a gap of 1 has.
_LEAST_USUAL_GAP = 5.0


def question_mu(cells: Sequence[VoltageModel], mu: np.ndarray, sigma: np.ndarray) -> None:
    """Doubt a mean input that is strongly inhibitory, and would be a usual absolute voltage.

    It takes two of three signs: the neuron's voltages are absolute, it never fires, and `mu` is a
    usual resting potential.
    """
    for k in np.flatnonzero((mu <= ABSOLUTE) & (mu >= RESTING_POTENTIALS[0])):
        cell, is_absolute = cells[k], cells[k].v_rest <= ABSOLUTE
        mean = cell.v_rest + cell.drive + mu[k]
        signs = [is_absolute, mean < cell.v_th - 5 * sigma[k], mu[k] <= RESTING_POTENTIALS[1]]
        if mean < cell.v_th + ABSOLUTE and sum(signs) >= 2:
            rest = cell.v_rest if is_absolute else -70.0
            ask(
                f"mu={mu[k]:g} mV counts from v_rest, so it holds neuron {k} near {mean:g} mV, "
                f"far below threshold. Did you mean an absolute voltage? From a rest of {rest:g} "
                f"mV, that is mu={mu[k] - rest:g}.",
                with_unit("mu"),
            )
            return


def question_input(population: PopulationBase) -> None:
    """Doubt values in the units of other tools: pA and nS as in NEST, and volts as in Brian 2."""
    checks = (
        _weights_in_picoamperes,
        _synapses_in_picoamperes,
        _misread_drives,
        _adaptations_in_picoamperes,
        _parameters_in_volts,
        _reversals_in_volts,
        _input_in_volts,
    )
    if first := next((doubt for check in checks for doubt in check(population)), None):
        ask(*first)


def _gap(cell: VoltageModel) -> float:
    return cell.v_th - min(cell.v_rest, cell.v_reset)


def _weights_in_picoamperes(population: PopulationBase) -> Iterator[tuple[str, str]]:
    rates: dict[int, float] = defaultdict(float)  # by neuron, of jumps larger than its gap
    for number, source in population._event_sources.items():
        law = source._amplitude
        if source.reversal is not None or not source.rate or (law and law._has_unit()):
            continue
        for target, weight in zip(source.targets, source._weights, strict=True):
            size, cell = law._moments()[0] if law else weight, population.neurons[target]
            if not isinstance(cell, VoltageModel):
                continue
            gaps = abs(size) / max(_gap(cell), LARGE_WEIGHT)
            if gaps <= 1 or isinstance(size, Stated) or (size < 0 and cell.v_min is not None):
                continue
            # A relay has large jumps too; but few, and of one gap or two.
            rates[target] += source.rate * source._p_copy
            if gaps > 3 or rates[target] * cell.tau_m / 1000 > 10:
                yield _as_current(f"sources[{number}]", size, target, cell)
                return


def _synapses_in_picoamperes(population: PopulationBase) -> Iterator[tuple[str, str]]:
    for number, synapse in enumerate(population.synapses):
        size, cell = synapse.weight, population.neurons[synapse.post]
        if isinstance(size, Stated) or not isinstance(cell, VoltageModel):
            continue
        if abs(size) > 3 * max(_gap(cell), LARGE_WEIGHT) and (size > 0 or cell.v_min is None):
            yield _as_current(f"synapses[{number}]", size, synapse.post, cell)
            return


def _as_current(name: str, size: float, target: int, cell: VoltageModel) -> tuple[str, str]:
    return (
        f"{name} has weight={size:g} mV, where neuron {target} has only {_gap(cell):g} mV to its "
        "threshold. Did you mean a current in pA? A weight is the jump of the voltage: "
        f"current * tau_syn / C_m, which is {size * 0.5 / 250:.3g} mV for 0.5 ms and 250 pF.",
        with_unit("the weight"),
    )


def _misread_drives(population: PopulationBase) -> Iterator[tuple[str, str]]:
    cells = population.neurons
    doubted = [
        k
        for k, cell in enumerate(cells)
        if isinstance(cell, VoltageModel)
        and not isinstance(cell.drive, Stated)
        and is_doubtful_drive(cell.drive)
    ]
    # Conductances can hold any drive in check.
    if not doubted or any(x.reversal is not None for x in population._event_sources.values()):
        return
    mu = population.mu
    for k in doubted:
        cell = cells[k]
        if min(cell.drive, cell.drive + mu[k]) > max(6 * _gap(cell), LARGE_DRIVE):
            yield (
                f"Neuron {k} has drive={cell.drive:g} mV, and only {_gap(cell):g} mV to its "
                "threshold. Did you mean a current in pA? The drive is current * tau_m / C_m, "
                f"which is {cell.drive * cell.tau_m / 250:.3g} mV for 250 pF.",
                with_unit("drive"),
            )
            return
        if max(cell.v_rest, cell.drive + mu[k]) <= ABSOLUTE and cell.drive > RESTING_POTENTIALS[0]:
            yield (
                f"Neuron {k} has drive={cell.drive:g} mV, which adds to v_rest={cell.v_rest:g} mV. "
                f"Did you mean an absolute voltage? That is drive={cell.drive - cell.v_rest:g}.",
                with_unit("drive"),
            )
            return


def _adaptations_in_picoamperes(population: PopulationBase) -> Iterator[tuple[str, str]]:
    for k, cell in enumerate(population.neurons):
        if not (adaptation := getattr(cell, "adaptation", None)):
            continue
        jump, coupling = adaptation.jump, adaptation.coupling
        if isinstance(jump, Stated) or not is_doubtful_adaptation(jump, coupling):
            continue
        way_to_spike = cell._spike_onset - min(cell.v_rest, cell.v_reset)
        if abs(coupling) >= LARGE_COUPLING or abs(jump) > 2 * way_to_spike:
            yield (
                f"Neuron {k} has an adaptation with jump={jump:g} mV and coupling={coupling:g}. "
                "Did you mean AdEx's b in pA and a in nS? Divide both by g_L, which for 30 nS "
                f"gives jump={jump / 30:.3g} and coupling={coupling / 30:.3g}.",
                with_unit("jump"),
            )


def _is_plain_and_small(value: float, bound: float = LIKE_VOLTS) -> bool:
    # What is far smaller still is the round-off of a 0.
    return 1e-9 < abs(value) < bound and not isinstance(value, Stated)


def _has_usual_scale(cell: NeuronModel) -> TypeGuard[VoltageModel]:
    return isinstance(cell, VoltageModel) and _gap(cell) >= _LEAST_USUAL_GAP


def _as_volts(owner: str, name: str, value: float, context: str = "") -> tuple[str, str]:
    return (
        f"{owner} has {name}={value:g} mV{context}. Is that in volts? In mV, it is "
        f"{name}={1000 * value:g}.",
        with_unit(name),
    )


def _parameters_in_volts(population: PopulationBase) -> Iterator[tuple[str, str]]:
    """Doubt a parameter of a neuron whose other voltages are in mV."""
    for k, cell in enumerate(population.neurons):
        if not _has_usual_scale(cell):
            continue
        if isinstance(cell, EIF) and _is_plain_and_small(cell.delta_t, SMALL_IN_VOLTS):
            yield _as_volts(f"Neuron {k}", "delta_t", cell.delta_t)
        if min(cell.v_rest, cell.v_reset) <= ABSOLUTE:
            for name in ("v_th", "v_t", "v_reset", "v_rest"):
                value = getattr(cell, name, 0.0)
                if _is_plain_and_small(value) and 1000 * value <= ABSOLUTE:
                    yield _as_volts(f"Neuron {k}", name, value)


def _reversals_in_volts(population: PopulationBase) -> Iterator[tuple[str, str]]:
    senders = chain(
        (("sources", k, x.reversal, x.targets) for k, x in population._event_sources.items()),
        (("synapses", k, x.reversal, [x.post]) for k, x in enumerate(population.synapses)),
    )
    for kind, number, reversal, targets in senders:
        if reversal is None or not _is_plain_and_small(reversal):
            continue
        if any(_has_usual_scale(population.neurons[k]) for k in targets):
            yield _as_volts(f"{kind}[{number}]", "reversal", reversal)


def _input_in_volts(population: PopulationBase) -> Iterator[tuple[str, str]]:
    """Doubt the input of a neuron that never fires, if all of that input is as small as volts."""
    small = dict(_small_inputs(population))
    for synapse in population.synapses:
        small.pop(synapse.post, None)
    if not small:
        return
    size = np.maximum(np.abs(population.mu), population.sigma)
    for k, (owner, name, value) in small.items():
        cell = population.neurons[k]
        if size[k] < LIKE_VOLTS and _has_usual_scale(cell):
            top = min(cell.v_th, cell.v_reset + 1000.0)  # a threshold may be switched off
            # The drift holds the voltage back by far more than such input can make up for.
            if cell._drift(np.linspace(cell.v_reset, top, 65)).min() < -10 * LIKE_VOLTS:
                yield _as_volts(owner, name, value, f", and neuron {k} too little input to fire")


def _small_inputs(population: PopulationBase) -> Iterator[tuple[int, tuple[str, str, float]]]:
    """List inputs that may be in volts: the target, and the value's owner, name and size."""
    for k, cell in enumerate(population.neurons):
        if _is_plain_and_small(getattr(cell, "drive", 0.0)):
            yield k, (f"Neuron {k}", "drive", cell.drive)
    for number, source in population._event_sources.items():
        law = source._amplitude
        if source.reversal is None and not (law and law._has_unit()):
            for target, weight in zip(source.targets, source._weights, strict=True):
                if _is_plain_and_small(
                    size := law._moments()[0] if law else weight, SMALL_IN_VOLTS
                ):
                    yield target, (f"sources[{number}]", "weight", size)
    for number, noise in population._white_noise.items():
        for target, sigma, mu in noise._each:
            name, value = ("sigma", sigma) if sigma else ("mu", mu)
            if _is_plain_and_small(value):
                yield target, (f"sources[{number}]", name, value)
