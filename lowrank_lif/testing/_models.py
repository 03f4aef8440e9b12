"""Strategies for neurons, sources and populations."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.amplitudes import Discrete, Exponential
from ..model.checks import integer
from ..model.markov import MarkovNeuron
from ..model.neurons import EIF, LIF, NeuronModel, VoltageModel
from ..model.nonlinear import QIF, Neuron
from ..model.population import Population
from ..model.sources import MIP, Poisson, Source
from ..model.synapses import Synapse
from ._drawing import Draw, built_by, chosen, strategies

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

_MODELS: tuple[type, ...] = (LIF, EIF, QIF, Neuron)
_KINDS = ("fixed", "exponential", "discrete", "scipy", "conductance", "mip")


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
    classes = chosen("models", models, _MODELS)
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
        reset = values.setdefault("v_reset", v_th - span * draw.between(0.6, 1.2))
        usual = {
            "tau_m": draw.between(5, 20),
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
    """Draw sources whose events move a neuron by about 1 mV, up or down.

    Parameters
    ----------
    targets : int, sequence of int, or strategy, default 0
    kinds : str or sequence of str, optional
        `Poisson` with ``"fixed"`` weights, with ``"exponential"``, ``"discrete"`` or ``"scipy"``
        amplitudes, or with ``"conductance"`` jumps; and ``"mip"``. By default, all.
    rate : float or strategy, optional
        Hz. By default from 100 to 600.
    v_rest : float, default 0
        The targets' resting potential, mV, beside which reversal potentials are placed.
    """
    options = chosen("kinds", kinds, _KINDS)

    def build(draw: Draw) -> Source:
        kind, reached = draw.one_of(options), np.array(draw(targets), object, ndmin=1).tolist()
        hz = draw.between(100, 600) if rate is None else draw(rate)
        sign = draw.one_of([1.0, -1.0])
        if kind == "conductance":
            force, reversal = (50, 60) if sign > 0 else (20, -12)
            return Poisson(hz, draw.between(0.5, 1.5) / force, reached, v_rest + reversal)
        if kind not in ("fixed", "mip"):
            return Poisson(hz, _amplitude(draw, kind, sign), reached)
        weights = [sign * draw.between(0.5, 1.5) for _ in reached]
        if kind == "mip":
            return MIP(hz, weights, reached, p_copy=draw.between(0.2, 1))
        return Poisson(hz, weights, reached)

    return built_by(build)


def _amplitude(draw: Draw, kind: str, sign: float) -> object:
    size = draw.between(0.5, 1)
    if kind == "exponential":
        return Exponential(sign * size)
    if kind == "discrete":
        share = draw.between(0.1, 0.9)
        return Discrete([sign * size, sign * draw.between(1.1, 2)], [share, 1 - share])
    import scipy.stats

    law = draw.one_of([scipy.stats.norm, scipy.stats.uniform])
    return law(sign * size, draw.between(0.2, 0.4))


def populations(
    size: "int | SearchStrategy[int] | None" = None,
    *,
    models: type | Iterable[type] | None = None,
    kinds: str | Iterable[str] | None = None,
    shared: bool = True,
    dt: "float | SearchStrategy[float]" = 0.5,
    synapses: "int | SearchStrategy[int]" = 0,
    **parameters: Any,
) -> "SearchStrategy[Population]":
    """Draw populations that fire irregularly, and are quick to solve at ``tol=1e-2``.

    Each neuron has a private excitatory source of fixed weight, and one more private source.

    Parameters
    ----------
    size : int or strategy, optional
        The number of neurons. By default from 1 to 3.
    models, **parameters
        As for `neurons`. The neurons of one population have the same ``v_rest``. `models` may also
        name `MarkovNeuron`, for those of `markov_neurons`; no source is then a conductance.
        Draws in which `tau_syn` would give a neuron too many variables are rejected.
    kinds
        As for `sources`.
    shared : bool, default True
        Whether one further source reaches all neurons. Among three or more, up to two others
        may then reach groups that overlap; all these have fixed weights, if `kinds` allows.
    dt : float or strategy, default 0.5
        The time step, ms.
    synapses : int or strategy, default 0
        The number of synapses. Each joins any two neurons, or one to itself, with a jump of 1 to
        3 mV, up or down, and a delay of 1 to 4 steps. Some are conductances, if `kinds` has those.
    """
    classes = _MODELS if models is None else chosen("models", models, (*_MODELS, MarkovNeuron))
    has_chains, options = MarkovNeuron in classes, chosen("kinds", kinds, _KINDS)
    if has_chains:
        options = chosen("kinds", [x for x in options if x != "conductance"], _KINDS)
    # A chain takes the place of a voltage neuron, and gets the input that was drawn for that.
    models = [model for model in classes if model is not MarkovNeuron] or [LIF]
    first = neurons(models, **parameters)
    filters = "tau_syn" in parameters
    if isinstance(size, int | float):
        integer("size", size, minimum=1)
    if isinstance(synapses, int | float):
        integer("synapses", synapses)

    def build(draw: Draw) -> Population:
        count = draw.integer(1, 3) if size is None else integer("size", draw(size), minimum=1)
        cells = [draw(first)]
        rest = cells[0].v_rest
        cells += [draw(neurons(models, **parameters | {"v_rest": rest})) for _ in range(count - 1)]
        inputs = [draw(sources(i, options, v_rest=rest)) for i in range(count)]
        inputs += _shared_sources(draw, count, options, rest) if shared else []
        if filters and not _fits(cells, inputs):
            import hypothesis

            hypothesis.reject()
        # The excitation makes up for the other sources, and brings the mean near the threshold.
        for i, (cell, mu) in enumerate(zip(cells, Population(cells, inputs).mu, strict=True)):
            missing = draw.between(0.7, 1.1) * (cell.v_th - rest) - mu
            weight = draw.between(0.7, 1.2)
            inputs.append(Poisson(max(1000 * missing / (cell.tau_m * weight), 500.0), weight, i))
        members: list[NeuronModel] = [*cells]
        for i in range(count if has_chains else 0):
            if draw.one_of(classes) is MarkovNeuron:
                members[i] = draw(markov_neurons())
        population = Population(members, inputs, draw(dt))
        # These come last, so that all else is drawn as it is without them.
        for _ in range(integer("synapses", draw(synapses))):
            population = _with_synapse(draw, population, "conductance" in options, rest)
        return population

    return built_by(build)


def _with_synapse(draw: Draw, population: Population, conducts: bool, rest: float) -> Population:
    """Add a synapse; an excitatory current, if the drawn one would bring too many variables."""
    pre, post = (draw.integer(0, len(population) - 1) for _ in range(2))
    size, sign = draw.between(1, 3), draw.one_of([1.0, -1.0])
    delay = float(f"{draw.integer(1, 4) * population.dt:.15g}")
    synapse = Synapse(pre, post, sign * size, delay)
    if conducts and draw.one_of([False, False, True]):
        force, reversal = (50, 60) if sign > 0 else (20, -12)
        synapse = Synapse(pre, post, size / force, delay, rest + reversal)
    try:
        return replace(population, synapses=(*population.synapses, synapse))
    except ValueError:
        return replace(population, synapses=(*population.synapses, Synapse(pre, post, size, delay)))


def _fits(cells: list[VoltageModel], inputs: list[Source]) -> bool:
    """Tell whether no neuron has too many variables, once it has an excitatory current too."""
    try:
        Population(cells, [*inputs, Poisson(1.0, 1.0, range(len(cells)))])
    except ValueError:
        return False
    return True


def _shared_sources(draw: Draw, count: int, kinds: list[str], rest: float) -> list[Source]:
    """Draw a source for all neurons, and perhaps some for groups within them that overlap."""
    groups = [list(range(count))]
    for _ in range(draw.one_of([0, 1, 0, 2]) if count > 2 else 0):
        members = draw(strategies().permutations(range(count)))
        groups.append(sorted(members[: draw.integer(2, count - 1)]))
    if len(groups) == 1:
        return [draw(sources(groups[0], kinds, v_rest=rest))]
    # The groups' outcomes multiply, and a weak group beside a strong one takes higher ranks.
    simple, rate = "fixed" if "fixed" in kinds else kinds, draw.between(100, 200)
    return [draw(sources(group, simple, rate=rate, v_rest=rest)) for group in groups]
