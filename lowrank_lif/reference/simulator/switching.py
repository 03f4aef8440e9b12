"""Trials of a `Switching`. Each population takes each step, and a trial keeps that of its own."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...model.extensions.switching import Switching
from ...model.population import Population
from ...model.variables import Variable, variables_of
from .ensemble import Ensemble


class SwitchingEnsemble(Ensemble):
    """`trials` copies of `switching`, whose `hidden` states start in their stationary law."""

    def __init__(self, switching: Switching, trials: int, rng: np.random.Generator) -> None:
        populations = switching.populations
        super().__init__(populations[0], trials, rng)
        variables = _common_variables(populations)
        self._parts = [
            Ensemble(x, trials, rng, own) for x, own in zip(populations, variables, strict=True)
        ]
        self._levels = np.cumsum(switching.transition, axis=0)[:-1]
        rates, count = np.array(switching.rates), len(populations)
        balance = np.vstack(
            [(rates - np.diag(rates.sum(axis=0))) / (rates.max() or 1.0), np.ones(count)]
        )
        law = np.maximum(np.linalg.lstsq(balance, np.eye(count + 1)[-1])[0], 0.0)
        self.hidden = rng.choice(count, trials, p=law / law.sum())

    def moves(self, first: int, count: int) -> Iterator[None]:
        each = [part.moves(first, count) for part in self._parts]
        for draws in self.rng.random((count, self.trials)):
            for rows in zip(*map(_beside_voltages, self._parts), strict=True):
                own = self._picked(rows)
                for row in rows:
                    row[:] = own
            self.hidden = np.sum(self._levels[:, self.hidden] <= draws, axis=0)
            for part, moves in zip(self._parts, each, strict=True):
                part.v[:] = self.v + (self.origins - part.origins)[:, None]
                next(moves)
            self.v[:] = self._picked(
                [x.v + (x.origins - self.origins)[:, None] for x in self._parts]
            )
            yield

    def fire(self, step: int, fired: np.ndarray) -> None:
        for part in self._parts:
            part.fire(step, fired)

    def _picked(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Return, for each trial along the last axis, that of `arrays` which its state picks."""
        found = arrays[0]
        for k, other in enumerate(arrays[1:], 1):
            found = np.where(self.hidden == k, other, found)
        return found


def _beside_voltages(part: Ensemble) -> list[np.ndarray]:
    return [*(x.values for x in part.further.values()), *(x.states for x in part.chains.values())]


def _common_variables(populations: Sequence[Population]) -> list[dict[int, tuple[Variable, ...]]]:
    """Return for each population the further variables that any of them needs."""
    roles: dict[int, set[Variable]] = {}
    for population in populations:
        for neuron, own in variables_of(population).items():
            roles.setdefault(neuron, set()).update(x.role for x in own)

    def listed(population: Population, neuron: int) -> Iterator[Variable]:
        for x in sorted(roles[neuron], key=lambda x: (x.tau, str(x.reversal), x.kind == "rise")):
            adaptation = population.neurons[neuron].adaptation
            yield x._replace(tau=adaptation.tau) if x.kind == "adaptation" else x

    return [{i: tuple(listed(each, i)) for i in sorted(roles)} for each in populations]
