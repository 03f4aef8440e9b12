"""The distribution of the number of spikes that many neurons fire in a window.

The joint distribution is carried through the window in low rank, with each neuron's count.
Truncation would drop rare counts first, so each count is weighted by a power of its rarity. A rough
first pass finds the power at which truncation costs least. Long windows go to `dense_counts`.
"""

from collections import Counter, deque
from collections.abc import Sequence
from functools import partial, reduce
from math import ceil, sqrt
from typing import Any, NamedTuple

import numpy as np

from .. import tuning
from .._progress import with_progress
from .._resources import TooLargeError
from ..convergence.approximation import Approximation
from ..convergence.engine import Engine
from ..convergence.error_control import ErrorControl
from ..convergence.needs import Needs
from ..convergence.resolution import Resolution
from ..convergence.statistic import Measured, Statistic
from ..joint.costs import cheapest_operator, needs_train
from ..joint.tensor_trains import stationary_train
from ..reduction.count_window import counting, require_room, window
from ..results.classes import SpikeCounts
from ..tensor.formats.lowrank import with_error
from ..tensor.formats.tensors import TensorTrain, Tucker
from ..tuning import Fitted
from .dense_counts import (
    are_counted_densely,
    dense_counts,
    for_counts,
    is_short,
    with_finer_mean,
)
from .reporting import error_of

# Spike counts: the power of rarity and the tolerance of the first pass.
PILOT_POWER: Fitted[float] = 0.3
PILOT_TOL: Fitted[float] = 3e-3
# Truncation always errs toward less correlation, so it gets a share of the aim; the start, of that.
COUNT_CUTS: Fitted[float] = 0.5
COUNT_START: Fitted[float] = 0.2
# Cutting one neuron's states, or the step's terms, matters so many times less than cutting ranks.
COUNT_LOOSENESS: Fitted[float] = 3.0
# Operations of a dense step past which a train is the quicker: for `joint`, for the start of spike
# counts, which go on as a train, and for `stationary_distribution`.
DENSE_COUNT_FLOPS: Fitted[float] = 1e8

_UNRESOLVED = 1e-10  # a probability that is round-off
_POWERS = np.linspace(0.0, 1.0, 21)


def spike_counts(
    control: ErrorControl, neurons: Sequence[int], span: float, format: str | None = None
) -> SpikeCounts:
    """Return the law of the summed count of `neurons` in `span` ms, which are whole steps."""
    finest, wiring = control.finest.engine, control.engine.wiring
    steps = round(span / finest.population.dt)
    copies, length = Counter(wiring.originals[neuron] for neuron in neurons), 1
    parts = control.engine.parts(copies)
    dense = [x for x in parts if are_counted_densely(finest, x, 0 if format else steps)]
    for part in parts:
        keeps_history = len(part) > 1 and part not in dense
        if keeps_history and not control.population.dt and steps > tuning.MAX_COUNTED_STEPS:
            longest = tuning.MAX_COUNTED_STEPS * finest.population.dt
            raise TooLargeError(
                f"In continuous time, a window of over about {longest:.2g} ms is out of reach for "
                "so many neurons that share input. Take a looser tol or a dt, or count fewer; "
                "fano_factor and correlation give the variance for any window."
            )
        for i in part:
            chain = finest.chain(i, control.usual.level)
            require_room(steps, chain.rate, chain.size, chain.step_cost, keeps_history)
            length += copies[i] * ceil(steps / (1 + chain.dead_steps))

    def measure(at: Approximation) -> Measured[np.ndarray]:
        laws, steps, engine, level = [], at.steps_in(span), at.engine, at.resolution
        for part in parts:
            group = _Group(engine, part, tuple(copies[i] for i in part), steps, format)
            is_dense = part in dense
            if is_dense or len(part) > 1:
                at.parts_used |= {"basis", "solver"}
            laws.append(group.dense_laws(level) if is_dense else group.laws(control.first, level))
        both = np.array(
            [_fitted(reduce(np.convolve, each), length) for each in zip(*laws, strict=True)]
        )
        return Measured(both, np.maximum(both[0], tuning.SMALLEST_COUNT), dict)

    def distance(now: np.ndarray, before: np.ndarray) -> np.ndarray:
        return np.maximum(abs(now[0] - before[0]), abs(now[0] - now[1]))

    span = steps * finest.population.dt
    what = f"the spike counts in {span:g} ms"
    needs = Needs(tuple(neurons), intervals=True, timing="lags", window=span)
    found = control.converge(Statistic(what, needs, measure, distance))
    values = found.values[0]
    resolved = np.flatnonzero(values > 1e-3 * control.tol * tuning.SMALLEST_COUNT)[-1]
    values = np.maximum(values[: 1 + max(resolved, len(neurons))], 0.0)
    return SpikeCounts(
        values=values / values.sum(), **error_of(found), neurons=tuple(neurons), window=span
    )


class _Group(NamedTuple):
    """Neurons tied by shared input. Each stands for a number of exact `copies`."""

    engine: Engine
    part: tuple[int, ...]
    copies: tuple[int, ...]
    steps: int
    format: str | None

    def laws(self, first: Resolution, level: Resolution) -> list[np.ndarray]:
        """Return the law of the group's count, and a check on it; `first` is the pilot's level.

        After large jumps, the probability of a quick second spike wanders from mesh to mesh, so
        that two levels can agree by luck. So a neuron that fires again is reweighted to its own law
        on a far finer mesh, which is cheap for one neuron. The check is the law without that.
        """
        power, tol = 0.0, 0.0
        if len(self.part) > 1:
            pilot = self._counts(first, PILOT_POWER, PILOT_TOL)
            power, amplification = self._best_power(pilot)
            # The rarest counts gain less than the cuts do, so these tighten faster than the levels.
            aim = level.solver * sqrt(level.solver / first.solver)
            tol = max(COUNT_CUTS * aim / amplification, 1e-11)
        counts = self._counts(level, power, tol)
        corrections = [
            self._correction(neuron, size, level) if size > 2 else None
            for neuron, size in zip(self.part, counts.shape, strict=True)
        ]
        return [self._total(counts.map_modes(corrections)), self._total(counts)]

    def dense_laws(self, level: Resolution) -> list[np.ndarray]:
        """Return the same from a dense system, which has no axis for each neuron's count.

        The check is reweighted by what that finer mesh does to the sum of independent counts.
        """
        engine, part = self.engine, self.part
        law = dense_counts(engine, part, self.copies, self.steps, level)
        if engine.wiring.is_reached(*part):
            return [law, law]
        if not is_short(engine, part, self.steps, level.level):
            return with_finer_mean(law, engine, part, self.copies, self.steps, level.level)
        if not all(engine.chain(i, level.level).renews for i in part):
            return [law, law]

        def independent(level: Resolution) -> np.ndarray:
            pairs = zip(part, self.copies, strict=True)
            alone = (self._replace(part=(i,), copies=(own,)) for i, own in pairs)
            own = (each._total(each._counts(level, 0.0, 0.0)) for each in alone)
            return abs(_fitted(reduce(np.convolve, own), len(law))) + _UNRESOLVED

        try:
            return [law, law * independent(level.finer("mesh", "mesh")) / independent(level)]
        except TooLargeError:
            return [law, law]

    def _correction(self, neuron: int, size: int, level: Resolution) -> np.ndarray | None:
        """Return the factors that take a neuron's own law two levels up, as a matrix."""
        alone = self._replace(part=(neuron,), copies=(1,))
        try:
            here, there = (
                abs(_fitted(alone._counts(each, 0.0, 0.0).to_dense(), size)) + _UNRESOLVED
                for each in (level, level.finer("mesh", "mesh"))
            )
        except TooLargeError:
            return None
        return np.diag(there / here)

    def _counts(self, level: Resolution, power: float, tol: float) -> TensorTrain:
        key = "counts", self.part, self.steps, self.format, level, power, tol
        engine, solve = self.engine, partial(self._carry, level, power, tol)
        # A file may be opened with another basis.
        if engine.choices.projector and len(self.part) > 1:
            modes = engine.system(*self._start_system(level)).modes
            return engine.solutions.in_modes(key, modes, [], solve)
        return engine.solutions.on_chains(
            key, (engine.chain(i, level.level) for i in self.part), solve
        )

    def _start_system(self, level: Resolution) -> tuple[tuple[int, ...], Resolution]:
        # Rare counts need a larger basis than the covariances do, but no finer mesh.
        return self.part, for_counts(level)

    def _carry(self, level: Resolution, power: float, tol: float) -> TensorTrain:
        """Return the joint law of the neurons' own counts."""
        engine, size = self.engine, len(self.part)
        # The usual systems drop directions that only large shared jumps bring out.
        key = engine.systems.unreduced(self.part, [level.level] * size)._replace(dropped=tol**2)
        system = engine.systems.build(key)
        start_tol, step_tol = COUNT_START * tol, tol / sqrt(self.steps)
        windows, known = [], {}
        for mode in system.modes:
            if mode not in known:
                negligible = 0.1 * level.level.accuracy * tuning.SMALLEST_COUNT / size
                # A lone neuron needs only the end of its history.
                history = deque(counting(mode, self.steps, negligible), 1 if size == 1 else None)
                own = history[-1] @ mode.marginal.mass
                if size == 1:
                    return TensorTrain([own[None, :, None]])
                loose = COUNT_LOOSENESS * step_tol
                known[mode] = window(mode, list(history), _weights(own, power), loose)
            windows.append(known[mode])

        x = self._stationary(level, [each.entry for each in windows], start_tol)
        x = x.truncate(tol=min(start_tol, step_tol))
        steps = zip(*(each.steps for each in windows), strict=True)
        for modes in with_progress(steps, self.steps, "window"):
            operator, _ = cheapest_operator(system.coupling, modes, COUNT_LOOSENESS * tol)
            # Its bound is of no use here, and costs time to carry along.
            x = operator.apply(with_error(x, 0.0), tol=step_tol)
        x = x.map_modes([each.exit for each in windows])
        return x.to_train() if isinstance(x, Tucker) else x

    def _stationary(self, level: Resolution, entries: list[np.ndarray], tol: float) -> Any:
        """Return the stationary distribution, with `entries` applied to each neuron's states."""
        engine, place = self.engine, self._start_system(level)
        system = engine.system(*place)
        outputs = [mode.observe(entry) for mode, entry in zip(system.modes, entries, strict=True)]
        flops = DENSE_COUNT_FLOPS
        if not engine.choices.projector and needs_train([system], self.format, flops):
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
        """Return the power of least amplification of relative errors, and that amplification."""
        scales = np.maximum(self._total(counts), tuning.SMALLEST_COUNT)
        own = [counts.marginal(k).to_dense() for k in range(counts.ndim)]

        def amplification(power: float) -> float:
            weights = [_weights(law, power) for law in own]
            norm = counts.map_modes([np.diag(w) for w in weights]).norm()
            squares = TensorTrain([w[None, :, None] ** -2.0 for w in weights])
            reach = np.sqrt(self._total(squares) * squares.sum())
            return norm * float(np.max(reach / scales))

        factors = [amplification(power) for power in _POWERS]
        return float(_POWERS[np.argmin(factors)]), min(factors)


def _weights(law: np.ndarray, power: float) -> np.ndarray:
    return np.maximum(law / law.max(), tuning.SMALLEST_COUNT) ** -power


def _fitted(law: np.ndarray, length: int) -> np.ndarray:
    return np.pad(law[:length], (0, max(length - len(law), 0)))
