"""Strategies for populations, and for input that switches among them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..model.checks import integer
from ..model.extensions.switching import Switching
from ..model.markov import MarkovNeuron
from ..model.neurons import LIF, NeuronModel, VoltageModel
from ..model.population import Population
from ..model.sources import Poisson, Source, WhiteNoise
from ..model.synapses import Synapse
from ..model.variables import synaptic_times
from ._drawing import Draw, built_by, chosen, strategies
from ._models import (
    MODELS,
    DrawnStream,
    chosen_kinds,
    drawn_size,
    drawn_stream,
    markov_neurons,
    neurons,
    sources,
)

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy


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

    Each neuron has a private source that brings its mean input near the threshold. That source has
    a fixed weight, or may be white noise if `kinds` has that. Most have one more private source.

    Parameters
    ----------
    size : int or strategy, optional
        The number of neurons. By default from 1 to 3.
    models, **parameters
        As for `neurons`. The neurons of one population have the same ``v_rest``. `models` may also
        name `MarkovNeuron`, for those of `markov_neurons`; no source is then a conductance or white
        noise. Draws in which `tau_syn` would give a neuron too many variables are rejected.
    kinds
        As for `sources`.
    shared : bool, default True
        Whether one further source reaches all neurons. Among three or more, up to two others
        may then reach groups that overlap; all these have fixed weights, if `kinds` allows.
    dt : float or strategy, default 0.5
        The time step, ms; 0 for continuous time.
    synapses : int or strategy, default 0
        The number of synapses. Each joins any two neurons, or one to itself, with a jump of 1 to
        3 mV, up or down, and a delay of 1 to 4 steps, which at ``dt=0`` count as 0.5 ms each. Some
        are conductances, if `kinds` has those.
    """
    classes = MODELS if models is None else chosen("models", models, (*MODELS, MarkovNeuron))
    has_chains, options = MarkovNeuron in classes, chosen_kinds(kinds)
    if has_chains and not (options := [x for x in options if x not in ("conductance", "white")]):
        raise ValueError(
            f"kinds={kinds!r} is not allowed with a MarkovNeuron, which takes neither conductances "
            "nor white noise: name another kind too."
        )
    models = [model for model in classes if model is not MarkovNeuron] or [LIF]
    first = neurons(models, **parameters)
    if isinstance(size, int | float):
        integer("size", size, minimum=1)
    if isinstance(synapses, int | float):
        integer("synapses", synapses)

    def member(draw: Draw, index: int, rest: float | None) -> _DrawnNeuron:
        cell = draw(first if rest is None else neurons(models, **parameters | {"v_rest": rest}))
        is_chain = has_chains and draw.one_of(classes) is MarkovNeuron
        has_source = draw.one_of([False, True, True, True])
        return _DrawnNeuron(
            cell=cell,
            neuron=draw(markov_neurons()) if is_chain else cell,
            private=[draw(sources(index, options, v_rest=cell.v_rest))] if has_source else [],
            shared_size=drawn_size(draw),
            mean=draw.between(0.7, 1.1, 1),
            weight=draw.between(0.7, 1.2, 1),
            is_white="white" in options and draw.one_of(options) == "white",
        )

    def build(draw: Draw) -> Population:
        # The neurons come last, each in one piece, and no earlier draw depends on their number.
        # Hypothesis can then delete a neuron, and keep everything else as it is.
        step = draw(dt)
        link = built_by(partial(_drawn_synapse, conducts="conductance" in options))
        links = [draw(link) for _ in range(integer("synapses", draw(synapses)))]
        streams = _shared_streams(draw, options) if shared else []
        count = draw.integer(1, 3) if size is None else integer("size", draw(size), minimum=1)
        members = [draw(built_by(partial(member, index=0, rest=None)))]
        rest = members[0].cell.v_rest
        members += [draw(built_by(partial(member, index=i, rest=rest))) for i in range(1, count)]
        cells, inputs = [x.cell for x in members], [own for x in members for own in x.private]
        inputs += _shared_sources(streams, members, options)
        means = _fitting(cells, inputs).mu
        inputs += [x.main_source(i, means[i]) for i, x in enumerate(members)]
        population = Population([x.neuron for x in members], _fitting(cells, inputs).sources, step)
        for synapse in links:
            population = synapse.added_to(population, rest)
        return population

    return built_by(build)


def switchings(
    populations: "SearchStrategy[Population] | Population | None" = None,
    *,
    states: "int | SearchStrategy[int] | None" = None,
) -> "SearchStrategy[Switching]":
    """Draw neurons whose input switches at random, at rates of up to 200 Hz.

    The first hidden state has a population as it is drawn. In each other one, all its input is 0.6
    to 1.4 times as strong. The hidden chain can reach every state.

    Parameters
    ----------
    populations : Population or strategy, optional
        Such as ``populations(2, models=LIF)``. By default, any of one to four neurons.
    states : int or strategy, optional
        The number of hidden states. By default 2 or 3.
    """
    return built_by(partial(_switching, given=populations, states=states))


def _switching(
    draw: Draw,
    given: "SearchStrategy[Population] | Population | None",
    states: "int | SearchStrategy[int] | None",
) -> Switching:
    first = draw(populations(strategies().integers(1, 4)) if given is None else given)
    if not isinstance(first, Population):
        raise TypeError(
            f"populations must be a Population or a strategy for one, such as populations(2), "
            f"not {first!r}."
        )
    count = draw.integer(2, 3) if states is None else integer("states", draw(states), minimum=1)
    found, rates = [first], np.zeros((count, count))
    for k in range(1, count):  # each state brings its own rates, so that the last can be dropped
        gain = draw.between(0.6, 1.4, 1.2)
        found.append(replace(first, sources=tuple(_scaled(x, gain) for x in first.sources)))
        rates[k, k - 1], rates[0, k] = draw.between(20, 200, 100), draw.between(20, 200, 100)
        for j in range(1, k):
            rates[k, j - 1], rates[j, k] = (draw.one_of([0.0, 20.0, 200.0]) for _ in range(2))
    return draw.call(Switching, found, rates.tolist())


def _scaled(source: Source, gain: float) -> Source:
    """Return `source` with its mean and its variance multiplied by `gain`."""
    if isinstance(source, WhiteNoise):
        sigma, mu = np.multiply(source.sigma, gain**0.5), np.multiply(source.mu, gain)
        return WhiteNoise(sigma.round(3), source.targets, mu.round(3))
    return replace(source, rate=round(gain * source.rate, 3))


class _DrawnNeuron(NamedTuple):
    """All that is drawn for one `neuron`. It is `cell`, or a chain that gets that cell's input."""

    cell: VoltageModel
    neuron: NeuronModel
    private: list[Source]
    shared_size: float  # mV
    mean: float  # of all its input, as a share of the way from rest to threshold
    weight: float  # of its main source, mV
    is_white: bool

    def main_source(self, index: int, others: float) -> Source:
        """Return the source that makes up for the mean input of all `others` (mV)."""
        missing = self.mean * (self.cell.v_th - self.cell.v_rest) - others
        if self.is_white:
            return WhiteNoise(4 * self.weight, index, round(missing, 1))
        rate = round(1000 * missing / (self.cell.tau_m * self.weight))
        return Poisson(max(rate, 500), self.weight, index)


def _fitting(cells: list[VoltageModel], inputs: list[Source]) -> Population:
    """Return the population, or reject the draw if filters give a neuron too many variables."""
    try:
        return Population(cells, inputs)
    except ValueError:
        import hypothesis

        hypothesis.assume(not any(any(synaptic_times(cell)) for cell in cells))
        raise


def _shared_streams(draw: Draw, kinds: list[str]) -> list[tuple[DrawnStream, int]]:
    """Draw a stream for all neurons and up to two for groups, each with the seed of its group."""
    count = draw.one_of([1, 2, 1, 3])
    stream = built_by(lambda draw: (drawn_stream(draw, kinds), draw.integer(0, 99)))
    return [draw(stream) for _ in range(count)]


def _shared_sources(
    streams: list[tuple[DrawnStream, int]], members: Sequence[_DrawnNeuron], kinds: list[str]
) -> list[Source]:
    """Give the first of `streams` to all neurons, and among three or more, the others to groups."""
    count, found = len(members), list[Source]()
    streams = streams if count > 2 else streams[:1]
    for stream, seed in streams:
        rng, group = np.random.default_rng(seed), list(range(count))
        if found:
            group = sorted(rng.permutation(count)[: rng.integers(2, count)].tolist())
        if len(streams) > 1:
            # The groups' outcomes multiply, and a weak group beside a strong one takes high ranks.
            kind = "fixed" if "fixed" in kinds else stream.kind
            stream = stream._replace(kind=kind, rate=80 + streams[0][0].rate / 5)
        sizes = [members[i].shared_size for i in group]
        found.append(stream.source(group, sizes, members[0].cell.v_rest))
    return found


class _DrawnSynapse(NamedTuple):
    """A synapse for a population of any size. Its ends are counted round and round the neurons."""

    pre: int
    post: int
    weight: float  # mV
    steps: int
    conducts: bool

    def added_to(self, population: Population, rest: float) -> Population:
        """Add it; as an excitatory current, if it would otherwise bring too many variables."""
        pre, post, size = self.pre % len(population), self.post % len(population), abs(self.weight)
        delay = float(f"{self.steps * (population.dt or 0.5):.15g}")
        synapse = Synapse(pre, post, self.weight, delay)
        if self.conducts:
            force, reversal = (50, 60) if self.weight > 0 else (20, -12)
            synapse = Synapse(pre, post, size / force, delay, rest + reversal)
        try:
            return replace(population, synapses=(*population.synapses, synapse))
        except ValueError:
            synapse = Synapse(pre, post, size, delay)
            return replace(population, synapses=(*population.synapses, synapse))


def _drawn_synapse(draw: Draw, conducts: bool) -> _DrawnSynapse:
    pre, post = draw.integer(0, 119), draw.integer(0, 119)
    weight, steps = draw.between(1, 3) * draw.one_of([1.0, -1.0]), draw.integer(1, 4)
    return _DrawnSynapse(pre, post, weight, steps, conducts and draw.one_of([False, False, True]))
