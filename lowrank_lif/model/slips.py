"""Warnings about numbers that are allowed, but are far more often a slip than meant.

Each says which value it doubts, what was probably meant, and how to confirm it. The bounds lie
well outside what models use, so that ordinary input is never questioned.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from .._errors import warn
from .checks import Stated

# Voltages below this (mV) are absolute ones, as measured in a cell, and not counted from rest.
_ABSOLUTE = -30.0
_RESTING_POTENTIALS = (-80.0, -45.0)  # mV
# Weights and drives of less than this (mV) are never doubted, whatever the neuron's scale.
_LARGE_WEIGHT, _LARGE_DRIVE = 10.0, 100.0

_asking = ContextVar("asking", default=True)


class _Omitted(float):
    """A default, which can be told from the same number given on purpose."""


OMITTED_REST = _Omitted(0.0)


@contextmanager
def unquestioned() -> Iterator[None]:
    """Build descriptions without doubting them: they were questioned when they were first made."""
    token = _asking.set(False)
    try:
        yield
    finally:
        _asking.reset(token)


def ask(doubt: str, confirmation: str) -> None:
    """Warn of a likely slip."""
    if _asking.get():
        warn(f"{doubt} If it is right as it is, {confirmation}.", UserWarning)


def with_unit(name: str) -> str:
    """Say how to confirm a number."""
    return f"confirm it by giving {name} with its unit, as a pint, quantities or Brian 2 quantity"


def is_doubtful_drive(drive: float) -> bool:
    """Whether a population might doubt this drive, so that a unit given with it matters."""
    return not _ABSOLUTE < drive < _LARGE_DRIVE


def confirmed_weight(weight: float, has_unit: bool) -> float:
    """Mark a weight that a population might doubt, if it came with its unit."""
    return Stated(weight) if has_unit and abs(weight) >= _LARGE_WEIGHT else weight


def question_rest(cell: Any, given_rest: Any, has_unit: bool) -> bool:
    """Doubt a leaky neuron whose voltages mix two conventions; return whether they do."""
    v_th, v_reset, v_rest = cell.v_th, cell.v_reset, cell.v_rest
    if isinstance(given_rest, _Omitted) and v_th <= min(cell.drive, 0.0) - 20.0:
        ask(
            f"v_rest was left at 0 mV, far above v_th={v_th:g} mV, so the neuron fires without "
            f"any input. Did you mean an absolute resting potential, such as v_rest={v_reset:g}?",
            "confirm it by giving v_rest=0",
        )
        return False
    if (resting := v_rest + cell.drive) <= _RESTING_POTENTIALS[1] and v_reset >= 0:
        name, rest = ("v_rest", v_rest) if v_rest <= _ABSOLUTE else ("v_rest + drive", resting)
        doubt = (
            f"v_th={v_th:g} and v_reset={v_reset:g} mV look like distances from {name}={rest:g} "
            f"mV, but all three are absolute. Did you mean v_th={rest + v_th:g} and "
            f"v_reset={rest + v_reset:g}?"
        )
    elif max(v_rest, v_reset) < -v_th <= _ABSOLUTE:
        doubt = f"v_th={v_th:g} mV is far above v_rest={v_rest:g} mV. Did you mean v_th={-v_th:g}?"
    elif v_th <= _ABSOLUTE and -v_rest <= _RESTING_POTENTIALS[1]:
        doubt = (
            f"v_rest={v_rest:g} mV is far above v_th={v_th:g} mV. Did you mean v_rest={-v_rest:g}?"
        )
    else:
        return False
    if not has_unit:
        ask(doubt, with_unit("v_th"))
    return True


def question_mu(cells: Sequence[Any], mu: np.ndarray, sigma: np.ndarray) -> None:
    """Doubt a mean input that is strongly inhibitory, and would be a usual absolute voltage.

    It takes two of three signs: the neuron's voltages are absolute, it never fires, and `mu` is a
    usual resting potential.
    """
    for k in np.flatnonzero((mu <= _ABSOLUTE) & (mu >= _RESTING_POTENTIALS[0])):
        cell, is_absolute = cells[k], cells[k].v_rest <= _ABSOLUTE
        mean = cell.v_rest + cell.drive + mu[k]
        signs = [is_absolute, mean < cell.v_th - 5 * sigma[k], mu[k] <= _RESTING_POTENTIALS[1]]
        if mean < cell.v_th + _ABSOLUTE and sum(signs) >= 2:
            rest = cell.v_rest if is_absolute else -70.0
            ask(
                f"mu={mu[k]:g} mV counts from v_rest, so it holds neuron {k} near {mean:g} mV, "
                f"far below threshold. Did you mean an absolute voltage? From a rest of {rest:g} "
                f"mV, that is mu={mu[k] - rest:g}.",
                with_unit("mu"),
            )
            return


def question_input(population: Any) -> None:
    """Doubt weights and drives that are currents in pA, as NEST and PyNN scripts have them."""
    checks = _weights_in_picoamperes, _synapses_in_picoamperes, _misread_drives
    doubts = [doubt for check in checks for doubt in check(population)]
    if doubts:
        ask(*doubts[0])


def _has_voltage(cell: Any) -> bool:
    return hasattr(cell, "v_th")


def _gap(cell: Any) -> float:
    return cell.v_th - min(cell.v_rest, cell.v_reset)


def _weights_in_picoamperes(population: Any) -> Iterator[tuple[str, str]]:
    rates: dict[int, float] = defaultdict(float)  # by neuron, of jumps larger than its gap
    for number, source in population._event_sources.items():
        law = source._amplitude
        if source.reversal is not None or not source.rate or (law and law._has_unit()):
            continue
        for target, weight in zip(source.targets, source._weights, strict=True):
            size, cell = law._moments()[0] if law else weight, population.neurons[target]
            if not _has_voltage(cell):
                continue
            gaps = abs(size) / max(_gap(cell), _LARGE_WEIGHT)
            if gaps <= 1 or isinstance(size, Stated) or (size < 0 and cell.v_min is not None):
                continue
            # A relay has large jumps too; but few, and of one gap or two.
            rates[target] += source.rate * source._p_copy
            if gaps > 3 or rates[target] * cell.tau_m / 1000 > 10:
                yield _as_current(f"sources[{number}]", size, target, cell)
                return


def _synapses_in_picoamperes(population: Any) -> Iterator[tuple[str, str]]:
    for number, synapse in enumerate(population.synapses):
        size, cell = synapse.weight, population.neurons[synapse.post]
        if isinstance(size, Stated) or not _has_voltage(cell):
            continue
        if abs(size) > 3 * max(_gap(cell), _LARGE_WEIGHT) and (size > 0 or cell.v_min is None):
            yield _as_current(f"synapses[{number}]", size, synapse.post, cell)
            return


def _as_current(name: str, size: float, target: int, cell: Any) -> tuple[str, str]:
    return (
        f"{name} has weight={size:g} mV, where neuron {target} has only {_gap(cell):g} mV to its "
        "threshold. Did you mean a current in pA? A weight is the jump of the voltage: "
        f"current * tau_syn / C_m, which is {size * 0.5 / 250:.3g} mV for 0.5 ms and 250 pF.",
        with_unit("the weight"),
    )


def _misread_drives(population: Any) -> Iterator[tuple[str, str]]:
    cells = population.neurons
    doubted = [
        k
        for k, cell in enumerate(cells)
        if _has_voltage(cell)
        and not isinstance(cell.drive, Stated)
        and is_doubtful_drive(cell.drive)
    ]
    # Conductances can hold any drive in check.
    if not doubted or any(x.reversal is not None for x in population._event_sources.values()):
        return
    mu = population.mu
    for k in doubted:
        cell = cells[k]
        if min(cell.drive, cell.drive + mu[k]) > max(6 * _gap(cell), _LARGE_DRIVE):
            yield (
                f"Neuron {k} has drive={cell.drive:g} mV, and only {_gap(cell):g} mV to its "
                "threshold. Did you mean a current in pA? The drive is current * tau_m / C_m, "
                f"which is {cell.drive * cell.tau_m / 250:.3g} mV for 250 pF.",
                with_unit("drive"),
            )
            return
        if (
            max(cell.v_rest, cell.drive + mu[k]) <= _ABSOLUTE
            and cell.drive > _RESTING_POTENTIALS[0]
        ):
            yield (
                f"Neuron {k} has drive={cell.drive:g} mV, which adds to v_rest={cell.v_rest:g} mV. "
                f"Did you mean an absolute voltage? That is drive={cell.drive - cell.v_rest:g}.",
                with_unit("drive"),
            )
            return
