"""The distribution of the number of spikes that many neurons fire in a window.

The joint distribution is carried through the window with each neuron's count. Truncation would
drop rare counts first, so each count is weighted by a power of its rarity. A rough first pass finds
the power at which truncation does least harm.
"""

from collections import Counter
from collections.abc import Sequence
from functools import reduce
from math import ceil, inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from .._resources import with_progress
from ..chain.engine import Engine, Purpose, couple
from ..chain.modes import full_mode
from ..chain.resolution import Resolution
from ..chain.trains import stationary_train, suits_train
from ..chain.window import counting, window
from ..model.neurons import refractory_steps
from ..tensor.train import TensorTrain
from ..tensor.tucker import Tucker
from .ladder import Ladder, Measured
from .results import SpikeCounts

# Probabilities below this are held to the absolute error that it is held to.
_SMALLEST = 1e-6
_DENSE_FLOPS = 1e8
_POWERS = np.linspace(0.0, 1.0, 21)
_FIRST_POWER, _FIRST_TOL = 0.3, 3e-3
# Truncation always errs toward less correlation, so it gets only a share of a rung's aim.
_SHARE_FOR_CUTS = 0.5


def spike_counts(
    ladder: Ladder, neurons: Sequence[int], steps: int, format: str | None = None
) -> SpikeCounts:
    """Return the law of the summed count of `neurons` in `steps` steps."""
    population, wiring = ladder.engine.population, ladder.engine.wiring
    copies = Counter(wiring.originals[neuron] for neuron in neurons)
    periods = [1 + refractory_steps(population.neurons[i], population.dt) for i in neurons]
    length = 1 + sum(ceil(steps / period) for period in periods)

    def measure(engine: Engine, resolution: Resolution) -> Measured:
        laws = []
        for part in wiring.components(copies):
            group = _Group(engine, part, tuple(copies[i] for i in part), steps, format)
            laws.append(group.law(ladder.first, resolution))
        law = reduce(np.convolve, laws)[:length]
        law = np.pad(law, (0, length - len(law)))
        return Measured(law, np.maximum(law, _SMALLEST))

    span = steps * population.dt
    values, errors, _ = ladder.converge(f"the spike counts in {span:g} ms", measure)
    resolved = np.flatnonzero(values > 1e-3 * ladder.tol * _SMALLEST)[-1]
    values = np.maximum(values[: 1 + max(resolved, len(neurons))], 0.0)
    return SpikeCounts(
        values=values / values.sum(), error=float(errors.max()), neurons=tuple(neurons), window=span
    )


class _Group(NamedTuple):
    """Neurons tied by shared input. Each stands for a number of exact `copies`."""

    engine: Engine
    part: tuple[int, ...]
    copies: tuple[int, ...]
    steps: int
    format: str | None

    def law(self, first: Resolution, resolution: Resolution) -> np.ndarray:
        """Return the law of the group's count; `first` is the rung of the rough pass."""
        if len(self.part) == 1:
            return self._total(self._counts(resolution, 0.0, resolution.accuracy))
        power, harm = self._best_power(self._counts(first, _FIRST_POWER, _FIRST_TOL))
        tol = _SHARE_FOR_CUTS * resolution.accuracy / harm
        return self._total(self._counts(resolution, power, max(tol, 1e-11)))

    def _counts(self, resolution: Resolution, power: float, tol: float) -> TensorTrain:
        key = "counts", self.part, self.steps, self.format, resolution, power, tol
        return self.engine.cores(key, lambda: self._carry(resolution, power, tol))

    def _carry(self, resolution: Resolution, power: float, tol: float) -> TensorTrain:
        """Return the joint law of the neurons' own counts."""
        engine, size = self.engine, len(self.part)
        subsystem = engine.wiring.subsystem(self.part)
        members = engine.members(subsystem, resolution, None)
        step_tol = tol / sqrt(self.steps)
        windows, known = [], {}
        for member in members:
            if member not in known:
                # The engine's own modes drop directions that only large shared jumps bring out.
                chain = engine.chain(member.neuron, member.resolution)
                mode = full_mode(chain, engine.response(member), tol**2)
                negligible = 0.1 * resolution.accuracy * _SMALLEST / size
                history = list(counting(mode, self.steps, negligible))
                own = history[-1] @ mode.marginal.mass
                if size == 1:
                    return TensorTrain([own[None, :, None]])
                known[member] = window(mode, history, _weights(own, power), 0.3 * step_tol)
            windows.append(known[member])

        x = self._stationary(resolution, [each.entry for each in windows], tol)
        x = x.truncate(tol=min(step_tol, 0.3 * tol))
        steps = zip(*(each.steps for each in windows), strict=True)
        for modes in with_progress(steps, self.steps, "window"):
            operator, _ = couple(subsystem, members, modes).operators(3 * tol)
            # Its bound is of no use here, and costs time to carry along.
            x = operator.apply(x._of(x._parts), tol=step_tol)
        x = x.map_modes([each.exit for each in windows])
        return x.to_train() if isinstance(x, Tucker) else x

    def _stationary(self, resolution: Resolution, entries: list[np.ndarray], tol: float) -> Any:
        """Return the stationary distribution, with `entries` applied to each neuron's states."""
        engine, size = self.engine, len(self.part)
        # Rare counts need a larger basis than the covariances do, but no finer mesh.
        place = self.part, resolution.finer(), Purpose.SPIKES, (resolution,) * size
        system = engine.system(*place)
        outputs = [mode.observe(entry) for mode, entry in zip(system.modes, entries, strict=True)]
        affordable = {None: _DENSE_FLOPS, "train": 0.0, "tucker": inf}[self.format]
        if suits_train(engine, place, affordable):
            return stationary_train(system, outputs, tol).map_modes(outputs)
        return Tucker(engine.solved(*place).core, outputs)

    def _total(self, counts: TensorTrain) -> np.ndarray:
        """Return the law of the sum of the counts."""
        laws = np.ones((1, 1))
        for core, copies in zip(counts.cores, self.copies, strict=True):
            longer = np.zeros((len(laws) + copies * (core.shape[1] - 1), core.shape[2]))
            for count in range(core.shape[1]):
                longer[copies * count :][: len(laws)] += laws @ core[:, count]
            laws = longer
        return laws[:, 0] / laws.sum()

    def _best_power(self, counts: TensorTrain) -> tuple[float, float]:
        """Return the power of least harm: the most by which a relative error can grow."""
        scales = np.maximum(self._total(counts), _SMALLEST)
        own = [counts.marginal(k).to_dense() for k in range(counts.ndim)]

        def harm(power: float) -> float:
            weights = [_weights(law, power) for law in own]
            norm = counts.map_modes([np.diag(w) for w in weights]).norm()
            squares = TensorTrain([w[None, :, None] ** -2.0 for w in weights])
            reach = np.sqrt(self._total(squares) * squares.sum())
            return norm * float(np.max(reach / scales))

        harms = [harm(power) for power in _POWERS]
        return float(_POWERS[np.argmin(harms)]), min(harms)


def _weights(law: np.ndarray, power: float) -> np.ndarray:
    return np.maximum(law / law.max(), _SMALLEST) ** -power
