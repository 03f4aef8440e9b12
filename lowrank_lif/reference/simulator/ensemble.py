"""Independent copies of a population, stepped side by side."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import groupby

import numpy as np

from ...model.markov import MarkovNeuron
from ...model.neurons import LIF, firing_margin, refractory_steps
from ...model.population import Population
from ...model.variables import Variable
from .flow import DriftTable
from .further import FurtherTrials
from .inputs import Input, combine
from .markov import MarkovTrials
from .synapses import SpikesInFlight

# Input is drawn for this many (step, trial) pairs at a time, which stays in the cache.
_CELLS_AT_ONCE = 2**15
# A chain's row takes the step's input, and is then set to 1 if it fires and to 0 if it does not.
_RELAY = LIF(tau_m=1.0, v_th=1.0, v_reset=0.0)


class Ensemble:
    """The state of `trials` copies of a population, which start at scattered voltages.

    `v` has one row a neuron, counted from `origins`. NaN marks a neuron held at its reset: it
    ignores input and never reaches threshold, at no cost. `due` says when each is let go.
    `variables` are as `Input` takes them.
    """

    def __init__(
        self,
        population: Population,
        trials: int,
        rng: np.random.Generator,
        variables: Mapping[int, tuple[Variable, ...]] | None = None,
    ) -> None:
        dt, self.rng, self.trials, self.now = population.dt, rng, trials, 0
        self.chains = {
            i: MarkovTrials(neuron, trials, rng)
            for i, neuron in enumerate(population.neurons)
            if isinstance(neuron, MarkovNeuron)
        }
        neurons = [_RELAY if i in self.chains else n for i, n in enumerate(population.neurons)]
        self.origins = np.array(
            [n.v_rest + n.drive if isinstance(n, LIF) else n.v_reset for n in neurons]
        )

        def each(values: Iterable[float]) -> np.ndarray:
            return np.repeat(list(values), trials)

        origin = each(self.origins)
        self.input = Input(population, self.origins, variables)
        self.in_flight = (
            SpikesInFlight(population, self.input, trials) if population._active_synapses else None
        )
        self.further = {
            i: FurtherTrials(neurons[i], own, dt, trials) for i, own in self.input.variables.items()
        }
        # Neurons with further variables drift with those, and have None here.
        plain = [None if i in self.further else n for i, n in enumerate(neurons)]
        self.decay = each(np.exp(-dt / n.tau_m) if isinstance(n, LIF) else 1.0 for n in plain)
        self.reset = each(n.v_reset for n in neurons) - origin
        self.threshold = each(n.v_th for n in neurons) - origin
        self.threshold -= firing_margin(self.threshold)
        self.floor = each(-np.inf if n.v_min is None else n.v_min for n in neurons) - origin
        self.pause = each(refractory_steps(n, dt) + 1 for n in neurons)
        self.due: dict[int, list[np.ndarray]] = defaultdict(list)

        lowest = each(min(n.v_reset, n.v_rest) for n in neurons) - origin
        highest = each(n._usual_top for n in neurons) - origin
        highest = np.maximum(np.minimum(highest, self.threshold), self.floor)
        self.v = rng.uniform(np.maximum(lowest, self.floor), highest).reshape(-1, trials)
        self.v[list(self.chains)], self.flows = 0.0, []
        for neuron, run in groupby(range(len(neurons)), plain.__getitem__):
            if neuron and not isinstance(neuron, LIF):
                rows = list(run)
                self.flows.append(
                    (DriftTable(neuron, dt), self.v[rows[0] : rows[-1] + 1].reshape(-1))
                )

    def stagger(self, steps: int) -> None:
        """Hold each neuron at its reset for a random time below `steps`, to spread the phases."""
        self.v[:] = np.nan
        for cell, wait in enumerate(self.rng.integers(steps, size=self.v.size).tolist()):
            self.due[self.now + wait].append(np.array([cell]))

    def voltages(self) -> np.ndarray:
        """Absolute voltages (neuron, trial), NaN where held."""
        return self.v + self.origins[:, None]

    def waits(self) -> np.ndarray:
        """For how many more steps each (neuron, trial) is held."""
        waits = np.zeros(self.v.size)
        for step, groups in self.due.items():
            waits[np.concatenate(groups)] = step - self.now
        return waits.reshape(self.v.shape)

    def counts(self, steps: int) -> np.ndarray:
        """Take `steps` steps, and count the spikes of each (neuron, trial)."""
        counts = np.zeros(self.v.size)
        self.run(steps, lambda _, cells: np.add.at(counts, cells, 1.0))
        return counts.reshape(self.v.shape)

    def run(
        self,
        steps: int,
        on_spikes: Callable[[np.ndarray, np.ndarray], object] = lambda steps, cells: None,
        on_step: Mapping[int, Callable[[], object]] | None = None,
        advance: Callable[[float], object] = lambda steps: None,
    ) -> None:
        """Take `steps` steps.

        `on_spikes` gets batches of spikes: their steps, counted from this call, and their flat
        positions in `v`. ``on_step[k]`` is called after step k, and `advance` with the steps done.
        """
        v, due, threshold = self.v.reshape(-1), self.due, self.threshold
        pauses, calls, start = np.unique(self.pause).tolist(), on_step or {}, self.now
        stretch = max(1, _CELLS_AT_ONCE // self.trials)
        for first in range(0, steps, stretch):
            count = min(stretch, steps - first)
            moves, times, spikes = self.moves(start + first, count), [], []
            for step in range(first, first + count):
                for cells in due.pop(start + step, ()):
                    v[cells] = self.reset[cells]
                next(moves)
                (fired,) = (v >= threshold).nonzero()
                if len(fired):
                    v[fired] = np.nan
                    self.fire(start + step, fired)
                    times.append(step)
                    spikes.append(fired)
                    for pause in pauses:
                        held = fired if len(pauses) == 1 else fired[self.pause[fired] == pause]
                        due[start + step + pause].append(held)
                if step in calls:
                    calls[step]()
            if spikes:
                on_spikes(np.repeat(times, list(map(len, spikes))), np.concatenate(spikes))
            self.now += count
            advance(count)

    def moves(self, first: int, count: int) -> Iterator[None]:
        """Take `count` steps from step `first` on, each as far as the threshold, one at a time."""
        v, in_flight = self.v.reshape(-1), self.in_flight
        has_floor, has_conductances = np.isfinite(self.floor).any(), self.input.has_conductances
        # A step's conductances act together, so those of the sources wait for those of synapses.
        combines_late = in_flight is not None and in_flight.has_conductances
        rows_drawn = self.input.draw(self.rng, count, self.trials)
        if has_conductances and not combines_late:
            combine(rows_drawn)
        drawn = rows_drawn.reshape(len(rows_drawn), count, -1)[:, :, : v.size]  # a view
        for step, jumps in enumerate(drawn[0]):
            if in_flight:
                in_flight.deliver(first + step, rows_drawn[:, step])
                if combines_late:
                    combine(drawn[:, step])
            v *= self.decay
            for flow, rows in self.flows:
                flow.apply(rows)
            for i, own in self.further.items():
                self.v[i] = own.drift(self.v[i] + self.origins[i]) - self.origins[i]
                own.receive(rows_drawn[0, step, self.input.rows[i]])
            if has_conductances:
                v *= drawn[1, step]
            v += jumps
            for i, chain in self.chains.items():
                chain.step(self.v[i])
            if has_floor:
                np.maximum(v, self.floor, out=v)
            yield

    def fire(self, step: int, fired: np.ndarray) -> None:
        """Take note of the spikes of a `step`, by their flat positions in `v`."""
        for i, own in self.further.items():
            own.fire(fired[fired // self.trials == i] % self.trials)
        if self.in_flight:
            self.in_flight.send(step, fired)
