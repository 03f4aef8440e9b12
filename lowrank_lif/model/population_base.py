"""The fields of a population and what follows from them, for the code that checks or writes one."""

from typing import Any, TypedDict

import numpy as np

from .neurons import NeuronModel, VoltageModel
from .sources import EventSource, Source, WhiteNoise
from .synapses import Synapse


class PopulationFields(TypedDict, total=False):
    """The keyword arguments of `Population`."""

    neurons: list[NeuronModel]
    sources: list[Source]
    dt: float
    synapses: list[Synapse]


class PopulationBase:
    """Neurons, sources, a time step and synapses. `Population` adds how to make and save one."""

    neurons: tuple[Any, ...]
    sources: tuple[Source, ...]
    dt: float
    synapses: tuple[Synapse, ...]

    def __len__(self) -> int:
        return len(self.neurons)

    @property
    def mu(self) -> np.ndarray:
        """``tau_m * sum(rate * weight)`` of each neuron, mV above ``v_rest``, without its drive.

        It is that of the sources, white noise included, without the synapses. A conductance jump
        counts with its size at ``v_rest``. It is NaN for a `MarkovNeuron`.
        """
        return self._input_moment(1)

    @property
    def sigma(self) -> np.ndarray:
        """``sqrt(tau_m * sum(rate * weight**2))`` of each neuron, mV.

        It is that of the sources, white noise included, without the synapses. A conductance jump
        counts with its size at ``v_rest``. It is NaN for a `MarkovNeuron`.
        """
        return np.sqrt(self._input_moment(2))

    @property
    def _active_synapses(self) -> list[Synapse]:
        """Those that have an effect: a weight of 0 is no synapse."""
        return [synapse for synapse in self.synapses if synapse.weight]

    @property
    def _event_sources(self) -> dict[int, EventSource]:
        """Those that are not white noise, by their positions."""
        return {k: x for k, x in enumerate(self.sources) if not isinstance(x, WhiteNoise)}

    @property
    def _white_noise(self) -> dict[int, WhiteNoise]:
        """The others."""
        return {k: x for k, x in enumerate(self.sources) if isinstance(x, WhiteNoise)}

    @property
    def _white_means(self) -> list[float]:
        """The `mu` that white noise gives each neuron."""
        total = [0.0] * len(self)
        for noise in self._white_noise.values():
            for target, _, mu in noise._each:
                total[target] += mu
        return total

    def _input_moment(self, order: int) -> np.ndarray:
        total = np.zeros(len(self))
        tau_m = [cell.tau_m if isinstance(cell, VoltageModel) else np.nan for cell in self.neurons]
        for noise in self._white_noise.values():
            for target, sigma, mu in noise._each:
                total[target] += mu if order == 1 else sigma**2
        for source in self._event_sources.values():
            mean, variance = source._amplitude._moments() if source._amplitude else (1.0, 0.0)
            flux = source.rate * source._p_copy * (mean if order == 1 else mean**2 + variance)
            for target, weight in zip(source.targets, source._weights, strict=True):
                neuron = self.neurons[target]
                force = 1.0 if source.reversal is None else source.reversal - neuron.v_rest
                total[target] += tau_m[target] / 1000 * flux * (weight * force) ** order
        return total
