"""Neurons together with their input, and the synapses between them."""

import json
import os
import reprlib
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from .checks import (
    VOLTAGE_BOUNDS,
    is_stated,
    items,
    number,
    numbers,
    one_or_each,
    question_units,
    store,
)
from .exchange import serialise
from .exchange.nest_network import read_network
from .moments import sources_from_moments, white_noise_from_moments
from .neurons import NeuronModel, require_voltage
from .population_base import PopulationBase
from .slips.asking import unquestioned
from .slips.inputs import question_input, question_mu
from .sources import Source, WhiteNoise
from .synapses import Synapse, require_fit
from .variables import require_steps_to_adapt, variables_of

if TYPE_CHECKING:
    from nest import NodeCollection

_DT_LIKE_SECONDS = 1e-3


@dataclass(frozen=True, init=False)
class Population(PopulationBase):
    """Neurons, the sources that drive them, and the synapses between them.

    Parameters
    ----------
    neurons : sequence of neurons
        They may differ in model and in every parameter. ``len(population)`` counts them.
    sources : sequence of Poisson, MIP or WhiteNoise, optional
        Independent of each other. One with several targets correlates them.
    dt : float, default 0.1
        The time step, ms. It is part of the model, as NEST's resolution is. With 0, time is
        continuous: results are then the limit of short steps.
    synapses : sequence of Synapse, optional
        They may close loops. Several between the same two neurons add up.
    """

    neurons: tuple[Any, ...]
    sources: tuple[Source, ...] = ()
    dt: float = 0.1
    synapses: tuple[Synapse, ...] = ()

    def __init__(
        self,
        neurons: Iterable[NeuronModel] | NeuronModel,
        sources: Iterable[Source] | Source = (),
        dt: float = 0.1,
        synapses: Iterable[Synapse] | Synapse = (),
    ) -> None:
        if isinstance(dt[0] if isinstance(dt, list | tuple) and dt else dt, Synapse):
            raise TypeError("The third argument is dt. Give the synapses as synapses=[...].")
        step = number("dt", dt, "ms", minimum=0)
        store(
            self,
            neurons=_neurons(neurons),
            sources=items("sources", sources, Source, "a source such as Poisson(...)"),
            dt=question_units("dt", dt, step, "ms") if 0 < step < _DT_LIKE_SECONDS else step,
            synapses=items("synapses", synapses, Synapse, "a Synapse(pre, post, weight, delay)"),
        )
        for position, source in enumerate(self.sources):
            if max(source.targets) >= len(self):
                raise ValueError(
                    f"sources[{position}] has targets={source.targets}, but neuron "
                    f"{max(source.targets)} does not exist: choose from 0 to {len(self) - 1}."
                )
            if isinstance(source, WhiteNoise):
                use = f"sources[{position}] needs its tau_m. Give it Poisson input"
                require_voltage(self.neurons, source.targets, use)
            elif source.reversal is not None:
                use = f"sources[{position}] cannot pull it to a reversal. Give it weights in mV"
                require_voltage(self.neurons, source.targets, use)
        if not self.dt:
            use = "its step is that of one dt, and has no limit at dt=0. Give a dt"
            require_voltage(self.neurons, range(len(self)), use)
        require_fit(self.synapses, self.neurons, self.dt)
        require_steps_to_adapt(self)
        variables_of(self)  # refuses too many
        question_input(self)

    @classmethod
    def from_moments(
        cls,
        neurons: Iterable[NeuronModel] | NeuronModel,
        mu: ArrayLike,
        sigma: ArrayLike,
        c: ArrayLike = 0.0,
        h: float = 0.1,
        g: float = 1.0,
        dt: float = 0.1,
        synapses: Iterable[Synapse] | Synapse = (),
    ) -> Self:
        """Drive neurons with shared and private input of given moments.

        The shared sources have zero mean wherever the private rates then stay non-negative;
        otherwise they take over the least mean that makes them so. Where ``sigma**2 / tau_m``
        differs between neurons, the shared weights are ``h`` and ``-g * h`` for the neuron where
        it is largest, and smaller for the others.

        Parameters
        ----------
        neurons : sequence of neurons
        mu : float or sequence of float
            ``tau_m * sum(rate * weight)``, mV above ``v_rest``: one, or one a neuron.
            A neuron's ``drive`` comes on top.
        sigma : float or sequence of float
            ``sqrt(tau_m * sum(rate * weight**2))``, mV. The free voltage of a leaky neuron has
            variance ``sigma**2 / 2``.
        c : float or array_like, default 0
            The correlation coefficient of every pair's input, from 0 to 1. With white noise it may
            be any correlation matrix, or for N neurons as low as ``-1 / (N - 1)``.
        h, g : float, default 0.1 and 1
            Excitatory Poisson events weigh ``h`` mV, and inhibitory ones ``-g * h``. With ``h=0``
            the input is `WhiteNoise`.
        dt : float, default 0.1
            The time step, ms; 0 for continuous time.
        synapses : sequence of Synapse, optional
            Their events come on top: the moments are those of the sources alone.

        Raises
        ------
        ValueError
            If no non-negative rates give these moments. The message says what is feasible.
        """
        cells = _neurons(neurons)
        require_voltage(cells, range(len(cells)), "it has no mu or sigma. List its sources")
        means = one_or_each("mu", mu, "mV", len(cells), "neuron", **VOLTAGE_BOUNDS)
        sizes = VOLTAGE_BOUNDS | {"minimum": 0.0}
        spreads = one_or_each("sigma", sigma, "mV", len(cells), "neuron", **sizes)
        if not is_stated(mu):
            question_mu(cells, means, spreads)
        jump, ratio = number("h", h, "mV", **sizes), number("g", g, "", above=0)
        correlation = numbers("c", c, "", minimum=-1 - 1e-9, maximum=1 + 1e-9)
        sources: Iterable[Source]
        if not jump:
            sources = white_noise_from_moments(means, spreads, correlation, is_stated(sigma))
        elif correlation.ndim or correlation < 0:
            raise ValueError(
                f"c={reprlib.repr(c)} is not allowed with Poisson input: give one number from 0 "
                "to 1, or h=0 for white noise."
            )
        else:
            tau_m, shared = np.array([cell.tau_m for cell in cells]), min(float(correlation), 1.0)
            sources = sources_from_moments(tau_m, means, spreads, shared, jump, ratio)
        with unquestioned() if is_stated(h) else nullcontext():
            return cls(cells, sources, dt, synapses)

    @classmethod
    def from_nest(cls, nodes: "NodeCollection | list[NodeCollection]") -> Self:
        """These neurons of the running NEST kernel, with their synapses and all their input.

        `dt` is the kernel's resolution, and weights are converted from pA and nS. Input may come
        from a ``poisson_generator``, ``mip_generator`` or ``dc_generator``, and spikes may pass
        through parrots. Recorders, and connections that only lead away from `nodes`, are ignored.
        The kernel stays as it is.

        On several threads, NEST draws a generator's random parameter once a thread and shows only
        the first draw, which is read for all targets. Give generators plain numbers there.

        Parameters
        ----------
        nodes : nest.NodeCollection or list of them
            Neurons of the models that `LIF.from_nest` reads. Their order is kept.

        Raises
        ------
        ValueError
            It lists all that has no counterpart, by NEST's node ids: such as plastic synapses,
            input from other neurons, or shared input with unequal delays.
        """
        return cls(**read_network(nodes))

    def to_dict(self) -> dict[str, Any]:
        """The description as dicts, lists, strings and numbers in ms, mV and Hz.

        Raises
        ------
        TypeError
            For a custom drift or distribution: code is never stored.
        """
        return serialise.write(self)

    @classmethod
    def from_dict(cls, data: Mapping[str, object]) -> Self:
        """The population that `to_dict` describes. Unknown keys are refused.

        Parameters with a default may be left out, and so may the ``"type"`` of a `LIF` or a
        `Poisson`.
        """
        return cls(**serialise.read(data))

    def to_json(self) -> str:
        """`to_dict` as JSON text. Every number keeps all its digits."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    @classmethod
    def from_json(cls, source: str | bytes | os.PathLike[str] | IO[str] | IO[bytes]) -> Self:
        """The population in JSON text, in the file at a path, or in an open file.

        See `from_dict`.
        """
        return cls.from_dict(serialise.parse_json(source))


class Stepped(Protocol):
    """A description that has a time step."""

    @property
    def dt(self) -> float:
        """The time step, ms."""


def require_steps(population: Stepped, what: str, advice: str = "") -> None:
    """Refuse continuous time for something that exists only in steps."""
    if not population.dt:
        raise ValueError(
            f"{what} needs time steps, and dt=0 is continuous time. "
            f"{advice + ', or give' if advice else 'Give'} the population a dt, as in "
            "dataclasses.replace(population, dt=0.05)."
        )


def require_same_states(name: str, population: Population, listed: str, first: Population) -> None:
    """Refuse a population that cannot share its states with the `first` of the list `listed`."""
    if len(population) != len(first):
        raise ValueError(
            f"{name} has {len(population)} neurons, but {listed}[0] has {len(first)}: "
            f"give all {listed} the same neurons, in the same order."
        )
    if population.dt != first.dt:
        raise ValueError(
            f"{name} has dt={population.dt!r} ms, but {listed}[0] has dt={first.dt!r} ms: "
            f"give all {listed} the same dt."
        )
    for neuron, (new, old) in enumerate(zip(population.neurons, first.neurons, strict=True)):
        now, expected = new._state_space(first.dt), old._state_space(first.dt)
        if now.keys() != expected.keys():
            raise ValueError(
                f"Neuron {neuron} is a {type(new).__name__} in {name}, but a {type(old).__name__} "
                f"in {listed}[0], and they have different states: keep to one kind."
            )
        if field := next((field for field in now if now[field] != expected[field]), None):
            raise ValueError(
                f"Neuron {neuron} has {field}={getattr(new, field, now[field])} in {name}, but "
                f"{field}={getattr(old, field, expected[field])} in {listed}[0]. That "
                "gives its states their meaning, and must stay. Its input may change."
            )


def _neurons(given: object) -> tuple[Any, ...]:
    neurons = items("neurons", given, NeuronModel, "a neuron such as LIF(...)")
    if not neurons:
        raise ValueError(f"neurons={given!r} is empty: give at least one neuron.")
    return neurons
