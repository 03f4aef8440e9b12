"""What a simulation returns: spikes, and samples of the voltages."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._progress import methods_show_progress
from ..._resources import check_memory
from ...model.checks import index, integer, numbers
from ...model.neurons import SWITCHED_OFF, require_voltage
from ...model.population import Population
from ...results.classes import Density
from ..estimators.recording import Recording, jackknife
from ..estimators.spike_trains import SpikeTrains

_MOST_VOLTAGES = 2**22


class Samples(NamedTuple):
    """`voltages` (neuron, sample) at `positions` of the record; NaN where held at reset."""

    positions: np.ndarray
    voltages: np.ndarray


def samples_per_trial(population: Population, trials: int, steps: int) -> int:
    """One a millisecond, as long as they fit a fixed budget."""
    wanted = min(steps, int(steps * population.dt))
    return max(1, min(wanted, _MOST_VOLTAGES // (trials * len(population))))


@methods_show_progress
class Simulation(SpikeTrains):
    """The result of `simulate`: `SpikeTrains` that also hold samples of the voltages."""

    def __init__(self, population: Population, record: Recording, samples: Samples) -> None:
        self._population, self._record, self._samples = population, record, samples

    def density(self, *neurons: int, bins: ArrayLike = 50) -> Density:
        """The voltage histogram of one neuron (1/mV) or of two (1/mV²), at the bins' centres.

        Neurons held at their reset, the step of the spike included, are left out and counted
        in ``refractory``. It rests on at most four million sampled voltages.

        Parameters
        ----------
        *neurons : int
        bins : int or array_like, default 50
            The number of bins between the lowest voltage seen and the threshold, or their
            ascending edges in mV. Without a threshold, they end at the highest voltage seen.
        """
        chosen = tuple(index("neuron", i, len(self)) for i in neurons)
        if len(chosen) not in (1, 2) or len(set(chosen)) < len(chosen):
            raise ValueError(f"neurons={chosen} has no density: name one, or two different ones.")
        require_voltage(self._population.neurons, chosen, "ask for its spikes")
        record, (positions, voltages) = self._record, self._samples
        edges = [self._edges(i, bins) for i in chosen]
        size = np.prod([float(len(axis)) for axis in edges])
        check_memory(32 * record.blocks * size, "This histogram", "Use fewer bins.")
        free = ~np.isnan(voltages[list(chosen)]).any(axis=0)
        points = [positions[free], *(voltages[i, free] for i in chosen)]
        found, _ = np.histogramdd(points, [record.edges, *edges])
        widths = [np.diff(axis) for axis in edges]
        volume = widths[0] if len(chosen) == 1 else np.outer(*widths)
        heights = jackknife(lambda x, n: x / n / volume, found, record.per_block(positions))
        centres = tuple((axis[1:] + axis[:-1]) / 2 for axis in edges)
        return heights.as_result(
            Density,
            neurons=chosen,
            voltages=centres[0] if len(chosen) == 1 else centres,
            refractory=float(1 - free.mean()),
        )

    def _edges(self, i: int, bins: ArrayLike) -> np.ndarray:
        if np.ndim(bins) == 0:
            neuron = self._population.neurons[i]
            lowest = np.fmin.reduce(self._samples.voltages[i], initial=neuron.v_reset)
            count = integer("bins", bins, minimum=1)
            check_memory(32.0 * self._record.blocks * count, "This histogram", "Use fewer bins.")
            highest = neuron.v_th
            if highest >= SWITCHED_OFF:
                highest = np.fmax.reduce(self._samples.voltages[i], initial=lowest + 1e-3)
            return np.linspace(lowest, highest, count + 1)
        edges = numbers("bins", bins, "mV")
        if edges.ndim != 1 or len(edges) < 2 or np.any(np.diff(edges) <= 0):
            raise ValueError(f"bins={bins!r} must be a count, or at least two ascending edges.")
        return edges
