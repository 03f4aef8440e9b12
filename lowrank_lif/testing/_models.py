"""Strategies for neurons and sources."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..model.amplitudes import Discrete, Exponential
from ..model.checks import integer
from ..model.markov import MarkovNeuron
from ..model.neurons import EIF, LIF, VoltageModel
from ..model.nonlinear import QIF, Neuron
from ..model.sources import MIP, Poisson, Source, WhiteNoise
from ._drawing import Draw, built_by, chosen, strategies

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

MODELS: tuple[type, ...] = (LIF, EIF, QIF, Neuron)
_EVENTS = ("fixed", "exponential", "discrete", "scipy", "conductance", "mip")
_KINDS = (*_EVENTS, "white")


def neurons(
    models: type | Iterable[type] | None = None, **parameters: Any
) -> "SearchStrategy[VoltageModel]":
    """Draw neurons whose threshold lies 10 to 15 mV above rest.

    Parameters
    ----------
    models : class or sequence of classes, optional
        Some of `LIF`, `EIF`, `QIF` and `Neuron`. By default, all.
    **parameters
        A value or a strategy for any parameter of the models, as in ``t_ref=0`` or ``v_min=None``.
        The voltages that are left out are drawn to fit those that are given. Neurons have further
        variables only if `tau_syn` or `adaptation` is given.
    """
    classes = chosen("models", models, MODELS)
    known = {field.name for model in classes for field in fields(model)}
    if unknown := sorted(set(parameters) - known):
        raise TypeError(f"{unknown[0]} is no parameter of these models: they have {sorted(known)}.")

    def build(draw: Draw) -> VoltageModel:
        model = draw.one_of(classes)
        values = {name: draw(value) for name, value in parameters.items()}
        span = draw.between(10, 15)
        if "v_th" in values or "v_reset" in values:
            usual_rest = values["v_th"] - span if "v_th" in values else values["v_reset"]
        else:
            usual_rest = values.get("v_t", draw.one_of([0.0, -65.0]) + 0.6 * span) - 0.6 * span
        rest = values.setdefault("v_rest", usual_rest)
        v_th = values.setdefault("v_th", max(rest, values.get("v_reset", rest)) + span)
        reset = values.setdefault("v_reset", v_th - span * draw.between(0.6, 1.2, 1))
        usual = {
            "tau_m": draw.between(5, 20, 10),
            "t_ref": draw.one_of([0.0, 0.5, 1.0, 2.0]),
            "drive": draw.one_of([0.0, 2.0]),
            "v_min": draw.one_of([None, None, min(reset, rest) - 3.0]),
            "v_t": rest + 0.75 * (v_th - rest),
            "delta_t": draw.between(1.5, 3),
            "drift": np.polynomial.Polynomial([0, -1, 0, -1e-3], domain=[rest - 1, rest + 1]),
        }
        given = usual | values
        return model(
            **{field.name: given[field.name] for field in fields(model) if field.name in given}
        )

    return built_by(build)


def markov_neurons(
    states: "int | SearchStrategy[int] | None" = None,
    spiking: "int | SearchStrategy[int] | None" = None,
) -> "SearchStrategy[MarkovNeuron]":
    """Draw small chains with one stationary state, in which input of some 1 mV brings spikes.

    Every step is possible under any input, and most chains remember their state for some steps.

    Parameters
    ----------
    states : int or strategy, optional
        The number of states, at least 2. By default from 2 to 5.
    spiking : int or strategy, optional
        How many of them are spiking; fewer than `states`. With more than one, successive intervals
        depend on each other. By default 1 or 2.
    """

    def build(draw: Draw) -> MarkovNeuron:
        wanted = None if spiking is None else integer("spiking", draw(spiking), minimum=1)
        least = (wanted or 1) + 1
        size = draw.integer(least, least + 3) if states is None else draw(states)
        size = integer("states", size, minimum=least)
        count = wanted or min(draw.one_of([2, 1]), size - 1)
        firing = tuple(sorted(draw(strategies().permutations(range(size)))[:count]))
        return MarkovNeuron(_SoftmaxStep(size, firing, draw.integer(0, 9999)), firing)

    return built_by(build)


@dataclass(frozen=True)
class _SoftmaxStep:
    """A `step` whose log-odds are seeded, and move with the input. It can be pickled."""

    states: int
    spiking: tuple[int, ...]
    seed: int

    def __call__(self, jump: float) -> np.ndarray:
        base, slope = np.random.default_rng(self.seed).uniform(-1, 1, (2, self.states, self.states))
        fires = np.isin(np.arange(self.states), self.spiking)[:, None]
        odds = np.exp(1.5 * (base + np.eye(self.states)) - fires + (slope + fires) * np.tanh(jump))
        return odds / odds.sum(axis=0)


def sources(
    targets: "int | Sequence[int] | SearchStrategy[int | Sequence[int]]" = 0,
    kinds: str | Iterable[str] | None = None,
    *,
    rate: "float | SearchStrategy[float] | None" = None,
    v_rest: float = 0.0,
) -> "SearchStrategy[Source]":
    """Draw sources whose events move a neuron by about 1 mV, up or down, or white noise.

    Parameters
    ----------
    targets : int, sequence of int, or strategy, default 0
    kinds : str or sequence of str, optional
        `Poisson` with ``"fixed"`` weights, with ``"exponential"``, ``"discrete"`` or ``"scipy"``
        amplitudes, or with ``"conductance"`` jumps; ``"mip"``; and ``"white"``, which is
        `WhiteNoise` with a `sigma` of 1 to 3 mV. By default, all but ``"white"``.
    rate : float or strategy, optional
        The rate of events, Hz. By default from 100 to 600.
    v_rest : float, default 0
        The targets' resting potential, mV, beside which reversal potentials are placed.
    """
    options = chosen_kinds(kinds)

    def build(draw: Draw) -> Source:
        stream, reached = (
            drawn_stream(draw, options, rate),
            np.array(draw(targets), object, ndmin=1),
        )
        return stream.source(reached.tolist(), [drawn_size(draw) for _ in reached], v_rest)

    return built_by(build)


class DrawnStream(NamedTuple):
    """A source without its targets. All kinds take the same draws, and so shrink to each other."""

    kind: str
    rate: float  # Hz
    sign: float
    form: float  # from 0 to 1: whichever further number the kind has

    def source(self, targets: Sequence[int], sizes: Sequence[float], v_rest: float) -> Source:
        """Return the source whose events have about `sizes` (mV), one for each of `targets`."""
        kind, rate, sign, form = self
        weights = [sign * size for size in sizes]
        if kind == "fixed":
            return Poisson(rate, weights, targets)
        if kind == "mip":
            return MIP(rate, weights, targets, p_copy=round(1 - 0.8 * form, 3))
        if kind == "conductance":
            force, reversal = (50, 60) if sign > 0 else (20, -12)
            return Poisson(rate, sizes[0] / force, targets, v_rest + reversal)
        if kind == "white":
            # With a negative sign, the inputs of neighbours are negatively correlated.
            sigmas = [2 * size * sign**k for k, size in enumerate(sizes)]
            return WhiteNoise(sigmas, targets, mu=2 * sign * form)
        return Poisson(rate, _amplitude(kind, sign * round(0.25 + sizes[0] / 2, 3), form), targets)


def drawn_stream(
    draw: Draw, kinds: Sequence[str], rate: "float | SearchStrategy[float] | None" = None
) -> DrawnStream:
    kind, hz = draw.one_of(kinds), draw.between(100, 600) if rate is None else draw(rate)
    return DrawnStream(kind, hz, draw.one_of([1.0, -1.0]), draw.between(0, 1))


def drawn_size(draw: Draw) -> float:
    return draw.between(0.5, 1.5, 1)


def chosen_kinds(given: str | Iterable[str] | None) -> list[str]:
    # White noise has no rate and no weight, so only a test that asks for it gets it.
    return chosen("kinds", _EVENTS if given is None else given, _KINDS)


def _amplitude(kind: str, size: float, form: float) -> object:
    """Return a law of amplitudes of about `size` mV. Its `form` runs from 0 to 1."""
    if kind == "exponential":
        return Exponential(size)
    if kind == "discrete":
        share = round(0.1 + 0.8 * ((form + 0.5) % 1), 3)
        return Discrete([size, (2 - 0.9 * form) * size], [share, 1 - share])
    import scipy.stats

    law = scipy.stats.norm if form < 0.5 else scipy.stats.uniform
    return law(size, round(0.2 + 0.4 * (form % 0.5), 3))
