"""Neurons together with their input, and the synapses between them."""

import json
import os
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import IO, Any, Self

import numpy as np

from .checks import is_stated, items, number, one_or_each, question_units, store
from .exchange import serialise
from .exchange.nest_network import read_network
from .moments import sources_from_moments
from .neurons import NeuronModel, VoltageModel, require_voltage
from .slips import question_input, question_mu, unquestioned
from .sources import Source
from .synapses import Synapse, require_fit
from .variables import require_steps_to_adapt, variables_of

_DT_LIKE_SECONDS = 1e-3


@dataclass(frozen=True, init=False)
class Population:
    """Neurons, the sources that drive them, and the synapses between them.

    Parameters
    ----------
    neurons : sequence of neurons
        They may differ in model and in every parameter. ``len(population)`` counts them.
    sources : sequence of Poisson or MIP, optional
        Independent of each other. One with several targets correlates them.
    dt : float, default 0.1
        The time step, ms. It is part of the model, as NEST's resolution is.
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
        step = number("dt", dt, "ms", above=0)
        store(
            self,
            neurons=_neurons(neurons),
            sources=items("sources", sources, Source, "a source such as Poisson(...)"),
            dt=question_units("dt", dt, step, "ms") if step < _DT_LIKE_SECONDS else step,
            synapses=items("synapses", synapses, Synapse, "a Synapse(pre, post, weight, delay)"),
        )
        for position, source in enumerate(self.sources):
            if max(source.targets) >= len(self):
                raise ValueError(
                    f"sources[{position}] has targets={source.targets}, but neuron "
                    f"{max(source.targets)} does not exist: choose from 0 to {len(self) - 1}."
                )
            if source.reversal is not None:
                use = f"sources[{position}] cannot pull it to a reversal. Give it weights in mV"
                require_voltage(self.neurons, source.targets, use)
        require_fit(self.synapses, self.neurons, self.dt)
        require_steps_to_adapt(self)
        variables_of(self)  # refuses too many
        question_input(self)

    @classmethod
    def from_moments(
        cls,
        neurons: Iterable[NeuronModel] | NeuronModel,
        mu: Any,
        sigma: Any,
        c: float = 0.0,
        h: float = 0.1,
        g: float = 1.0,
        dt: float = 0.1,
        synapses: Iterable[Synapse] | Synapse = (),
    ) -> Self:
        """Drive neurons with shared and private Poisson input of given moments.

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
        c : float, default 0
            The correlation coefficient of every pair's input, from 0 to 1.
        h, g : float, default 0.1 and 1
            Excitatory events weigh ``h`` mV, inhibitory ones ``-g * h``.
        dt : float, default 0.1
            The time step, ms.
        synapses : sequence of Synapse, optional
            Their events come on top: the moments are those of the sources alone.

        Raises
        ------
        ValueError
            If no non-negative rates give these moments. The message says what is feasible.
        """
        cells = _neurons(neurons)
        require_voltage(cells, range(len(cells)), "it has no mu or sigma. List its sources")
        means = one_or_each("mu", mu, "mV", len(cells), "neuron")
        spreads = one_or_each("sigma", sigma, "mV", len(cells), "neuron", minimum=0)
        if not is_stated(mu):
            question_mu(cells, means, spreads)
        sources = sources_from_moments(
            tau_m=np.array([cell.tau_m for cell in cells]),
            mu=means,
            sigma=spreads,
            c=number("c", c, "", minimum=0, maximum=1),
            h=number("h", h, "mV", above=0),
            g=number("g", g, "", above=0),
        )
        with unquestioned() if is_stated(h) else nullcontext():
            return cls(cells, sources, dt, synapses)

    @classmethod
    def from_nest(cls, nodes: Any) -> Self:
        """These neurons of the running NEST kernel, with their synapses and all their input.

        `dt` is the kernel's resolution, and weights are converted from pA and nS. Input may come
        from a ``poisson_generator``, ``mip_generator`` or ``dc_generator``, and spikes may pass
        through parrots. Recorders, and connections that only lead away from `nodes`, are ignored.
        The kernel stays as it is.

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
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """The population that `to_dict` describes. Unknown keys are refused.

        Parameters with a default may be left out, and so may the ``"type"`` of a `LIF` or a
        `Poisson`.
        """
        return cls(**serialise.read(data))

    def to_json(self) -> str:
        """`to_dict` as JSON text. Every number keeps all its digits."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    @classmethod
    def from_json(cls, source: str | bytes | os.PathLike[str] | IO[Any]) -> Self:
        """The population in JSON text, in the file at a path, or in an open file.

        See `from_dict`.
        """
        return cls.from_dict(serialise.parse_json(source))

    def __len__(self) -> int:
        return len(self.neurons)

    @property
    def mu(self) -> np.ndarray:
        """``tau_m * sum(rate * weight)`` of each neuron, mV above ``v_rest``, without its drive.

        It is that of the sources, without the synapses. A conductance jump counts with its size at
        ``v_rest``. It is NaN for a `MarkovNeuron`.
        """
        return self._input_moment(1)

    @property
    def sigma(self) -> np.ndarray:
        """``sqrt(tau_m * sum(rate * weight**2))`` of each neuron, mV.

        It is that of the sources, without the synapses. A conductance jump counts with its size at
        ``v_rest``. It is NaN for a `MarkovNeuron`.
        """
        return np.sqrt(self._input_moment(2))

    @property
    def _active_synapses(self) -> list[Synapse]:
        """Those that have an effect: a weight of 0 is no synapse."""
        return [synapse for synapse in self.synapses if synapse.weight]

    def _input_moment(self, order: int) -> np.ndarray:
        total = np.zeros(len(self))
        tau_m = [cell.tau_m if isinstance(cell, VoltageModel) else np.nan for cell in self.neurons]
        for source in self.sources:
            mean, variance = source._amplitude._moments() if source._amplitude else (1.0, 0.0)
            flux = source.rate * source._p_copy * (mean if order == 1 else mean**2 + variance)
            for target, weight in zip(source.targets, source._weights, strict=True):
                neuron = self.neurons[target]
                force = 1.0 if source.reversal is None else source.reversal - neuron.v_rest
                total[target] += tau_m[target] / 1000 * flux * (weight * force) ** order
        return total


def _neurons(given: Any) -> tuple[Any, ...]:
    neurons = items("neurons", given, NeuronModel, "a neuron such as LIF(...)")
    if not neurons:
        raise ValueError(f"neurons={given!r} is empty: give at least one neuron.")
    return neurons
