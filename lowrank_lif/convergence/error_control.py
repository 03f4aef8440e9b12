"""Error control: compute a result on finer and finer levels, until two agree."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import tuning
from .._errors import AccuracyError, warn
from .._memo import Memo
from .._resources import TooLargeError, one_blas_thread
from ..circuit.axon import AxonTooLargeError
from ..circuit.system import NotUniqueError
from ..model.population import Population
from ..neuron.level import Detail, Level
from ..neuron.protocol import Discretisation, Smoothness
from ..tuning import Fitted
from .choices import Choices
from .engine import Engine
from .solutions import Solution

# The first level's aim over tol, such that the second usually confirms it.
FIRST_LEVEL: Fitted[float] = 0.6


class Measured(NamedTuple):
    """Values on one level, and the magnitudes that their errors are judged against.

    `bias` gives a relative error that all levels so far may share. If it is left out,
    `ErrorControl.converge` takes it from the neurons' rates.
    """

    values: Any
    scales: Any
    bias: Callable[[], float] | None = None


def unbiased() -> float:
    """Stand for `Measured.bias` where the values are corrected already."""
    return 0.0


class Converged(NamedTuple):
    """Values, their errors, and the level that they come from."""

    values: Any
    errors: Any
    level: Level


Measure = Callable[[Engine, Level], Measured]
Neurons = Sequence[int] | None  # None stands for all


def _absolute_difference(first: Any, second: Any) -> Any:
    return np.abs(first - second)


class Task(NamedTuple):
    """A statistic of `neurons`. If it `is_biased`, the neurons' rates may bias all levels alike.

    It is `of_spikes` if it is a moment of one spike for each entry of `neurons`.
    """

    what: str
    measure: Measure
    distance: Callable[..., Any]
    neurons: Neurons
    is_biased: bool
    of_spikes: bool = False


class Attempt(NamedTuple):
    """The best result, its scales, and what has kept it from being better."""

    found: Converged
    scales: Any
    obstacle: str


class ErrorControl:
    """Holds the results of one engine to `tol`.

    One that is `like` another, of nearby parameters, stops where that did, and estimates no error.
    """

    def __init__(self, engine: Engine, tol: float, like: "ErrorControl | None" = None) -> None:
        self.engine, self.tol, self._judges = engine, tol, Memo()
        self._reached: dict[str, list[Any]] = defaultdict(list)
        self._to_hold = {what: iter(own[:]) for what, own in like._reached.items()} if like else {}
        self.first = Level(float(np.clip(FIRST_LEVEL * tol, *tuning.FIRST_LEVELS)))
        # Where the user has fixed the discretisation, this level stands alone.
        finer = self.first.finer()
        self.second = finer if engine.choices.is_adaptive else finer._replace(coarser=None)

    @property
    def population(self) -> Population:
        """The user's population."""
        return self.engine.population

    def stepping(self, time: float | None = None, longest: float = np.inf) -> "ErrorControl":
        """Return it; in continuous time, with steps up to `longest` that divide `time` (ms)."""
        return self

    @property
    def finest(self) -> "ErrorControl":
        """Itself; in continuous time, that of the shortest step that every result needs."""
        return self

    @property
    def solutions(self) -> dict[str, dict[str, Solution]]:
        """What its engine has solved, and the one that judges a fixed mesh or basis."""
        found = {"adaptive": self.adaptive.engine.solutions.known}
        return (
            found
            if self.engine.choices.is_adaptive
            else found | {"fixed": self.engine.solutions.known}
        )

    def restore(self, solutions: dict[str, dict[str, Solution]]) -> None:
        """Take over the `solutions` of an equal one."""
        for name, known in self.solutions.items():
            known.update(solutions.get(name, {}))

    @property
    def adaptive(self) -> "ErrorControl":
        """The control that judges this one's results, where the user has fixed mesh or basis."""
        return (
            self
            if self.engine.choices.is_adaptive
            else self._judges(None, lambda: self.judge_on(None))
        )

    def judge_on(self, mesh: Any) -> "ErrorControl":
        """Return a control for the same population on `mesh`, with no basis of the user's."""
        return ErrorControl(
            Engine(self.engine.population, Choices(mesh)), max(self.tol, tuning.JUDGE_TOL)
        )

    def start(self, neurons: Neurons, of_spikes: bool = False) -> Level:
        """Return the first level for a statistic of `neurons`, in which one may repeat.

        Unless one does, a faint lattice cancels in a moment `of_spikes`. Such a moment converges
        regularly enough to take its third level from below. A circuit cannot afford the cells for
        that lattice, and gets them only if a neuron repeats.
        """
        if not (self.engine.choices.is_adaptive and neurons):
            return self.first
        if self.engine.wiring.is_reached(*neurons):
            return self.first._replace(detail=Detail(from_reset=len(set(neurons)) < len(neurons)))
        repeats = len({self.engine.wiring.originals[i] for i in neurons}) < len(neurons)
        if not of_spikes or repeats or self.smoothness(neurons) != Smoothness.ERRATIC:
            return self.first
        if not all(each.allows_rough_start(self.first) for each in self._distinct(neurons)):
            return self.first
        accuracy = min(tuning.LEVEL_GAIN * self.first.accuracy, tuning.FIRST_LEVELS[1])
        return Level(accuracy, detail=Detail(from_reset=False))

    def confirming(self, neurons: Neurons) -> Level:
        """Return the level after that, or the only one."""
        return self.start(neurons).finer() if self.engine.choices.is_adaptive else self.second

    def smoothness(self, neurons: Neurons) -> Smoothness:
        """Return that of the least smooth of `neurons`, and of those that reach them."""
        found = max(neuron.smoothness(self.start(neurons)) for neuron in self._distinct(neurons))
        # An axon gains a coordinate at every age or at none, so that two levels can have the same.
        is_reached = neurons and self.engine.wiring.is_reached(*neurons)
        return max(found, Smoothness.STEPPED) if is_reached else found

    def needed_levels(self, neurons: Neurons) -> list[Level]:
        """Return the levels from the second on that a result of `neurons` reaches in any case."""
        count = tuning.SAFETY_FACTORS[self.smoothness(neurons)].levels
        second = self.confirming(neurons)
        return [second, second.finer()][: count - 1 if self.engine.choices.is_adaptive else 1]

    def _distinct(self, neurons: Neurons) -> list[Discretisation]:
        numbers: Any = range(len(self.engine.population)) if neurons is None else neurons
        if neurons and self.engine.wiring.is_reached(*numbers):
            numbers = [i for part in self.engine.parts(numbers, dense=False) for i in part]
        return list(dict.fromkeys(map(self.engine.neuron, numbers)))

    def converge(
        self, what: str, measure: Measure, neurons: Neurons = None, of_spikes: bool = False
    ) -> Converged:
        """Return `measure`, a statistic of `neurons`, to tolerance; see `Task`.

        A miss warns, or raises if the result means nothing.
        """
        task = Task(what, measure, _absolute_difference, neurons, True, of_spikes)

        def errors() -> Any:
            right = self.adaptive.attempt(task).found
            return np.abs(values - right.values) + right.errors

        if self.engine.choices.is_adaptive:
            return self._reported(task)
        with self.engine.lock, one_blas_thread():
            values, scales, _ = measure(self.engine, self.second)
        found = self.judged(what, "mesh, basis and rank", errors, scales)
        return Converged(values, found + np.zeros(np.shape(values)), self.second)

    def judged(self, what: str, choices: str, errors: Callable[[], Any], scales: Any) -> Any:
        """Return the `errors` of a result with the user's `choices`, and warn of a miss."""
        try:
            found = errors()
        except (AccuracyError, TooLargeError) as obstacle:
            warn(f"The error of {what} with your {choices} is unknown: {obstacle}")
            return np.inf
        if (miss := worst(found, scales)) > self.tol:
            warn(
                f"With your {choices}, {what} has a relative error of {miss:.2g}, above "
                f"tol={self.tol:g}. Leave them out to have them chosen from tol."
            )
        return found

    def refine(
        self,
        what: str,
        measure: Measure,
        distance: Callable[..., Any] = _absolute_difference,
        neurons: Neurons = None,
    ) -> Converged:
        """Refine until the result meets the tolerance, or the next level is out of reach."""
        return self._reported(Task(what, measure, distance, neurons, False))

    def _reported(self, task: Task) -> Converged:
        found, scales, obstacle = self.attempt(task)
        if (miss := worst(found.errors, scales)) > self.tol:
            message = (
                f"Could not bring {task.what} within tol={self.tol:g}: its relative error is "
                f"about {miss:.2g}. {obstacle}"
            )
            if not np.max(found.errors) < tuning.MEANINGLESS * np.max(scales):
                raise AccuracyError(message)
            warn(message)
        return found

    def attempt(self, task: Task, share: float = 1.0) -> Attempt:
        """Try to bring a result within a `share` of the tolerance, and say nothing of a miss."""
        if level := self._held(task):
            with self.engine.lock, one_blas_thread():
                values, scales, _ = task.measure(self.engine, level)
            return Attempt(Converged(values, np.zeros(np.shape(values)), level), scales, "")
        found = self._refined(task, share * self.tol)
        self._reached[task.what].append(found.found.level)
        return found

    def _held(self, task: Task) -> Any:
        """Return where the control that it is like stopped on this task, if there is one."""
        return next(self._to_hold.get(task.what, iter(())), None)

    def _bias(self, task: Task, found: Measured, level: Level) -> float:
        """Return the relative error that all levels up to `level` may share."""
        if not task.is_biased:
            return found.bias() if found.bias else 0.0
        own = self._distinct(task.neurons)
        chains = [each.chain(level) for each in own if not (each.orbits(level) and found.bias)]
        excesses = (tuning.RATE_BIAS * abs(chain.rate_excess) for chain in chains)
        excess = found.bias() if found.bias else max(excesses)
        noises = [chain.rate_noise for chain in chains]
        if len(set(task.neurons or ())) > 1:
            noises += [each.shared_noise(level) for each in own]
        return max([excess, *noises])

    def _refined(self, task: Task, goal: float) -> Attempt:
        measure, distance, neurons = task.measure, task.distance, task.neurons
        with self.engine.lock, one_blas_thread():
            safety = tuning.SAFETY_FACTORS[self.smoothness(neurons)]
            if (start := self.start(neurons, task.of_spikes)).accuracy > self.first.accuracy:
                safety = tuning.ROUGH_START
            if task.of_spikes and len(neurons or ()) > 2 and safety.levels == 2:
                safety = safety._replace(change=tuning.HIGHER_ORDER_CHANGE)
            first, before = self._first_measured(measure, start)
            level = first
            best, last_change, last_bias = None, 0.0, 0.0
            is_lone = len(self.engine.wiring.connections.upstream(neurons or ())) == 1
            obstacle = "It converges too slowly, as with very little noise or very sparse input."
            for count in range(2, tuning.MAX_LEVELS + 1):
                level = level.finer()
                try:
                    now = measure(self.engine, level)
                    bias = self._bias(task, now, level) if count >= safety.levels else 0.0
                except (TooLargeError, AccuracyError) as error:
                    # Coarse cells blur two states into one, which then stands for neither.
                    is_lasting = isinstance(error, NotUniqueError)
                    if is_lasting or (best is None and not isinstance(error, TooLargeError)):
                        raise
                    best = best or self._judged_from_below(
                        first, before, measure, distance, safety.aim
                    )
                    if count <= safety.levels:  # too few to rule out an agreement by luck
                        best = best._replace(errors=tuning.UNCONFIRMED * best.errors)
                    obstacle = f"The next refinement is out of reach: {error}"
                    break
                change = distance(now.values, before.values)
                errors = np.maximum(
                    np.maximum(safety.change * change, safety.last_change * last_change),
                    max(safety.aim * level.accuracy, bias) * now.scales,
                )
                if not np.isfinite(errors).all():
                    raise AccuracyError("The computation broke down, and gave NaN or infinity.")
                best, before = Converged(now.values, errors, level), now
                # A change that grows says that convergence has not begun. One neuron is cheap.
                faint = max(worst(last_change, now.scales), tuning.NEGLIGIBLE_SHARE * self.tol)
                grows = is_lone and count > 2 and worst(change, now.scales) > faint
                if worst(errors, now.scales) <= goal and count >= safety.levels and not grows:
                    break
                is_lasting = abs(bias - last_bias) < 0.02 * bias or bias > tuning.MEANINGLESS
                if bias > max(goal, worst(change, now.scales)) and is_lasting:
                    obstacle = (
                        "No level helps, as with intervals that vary by less than a step, a "
                        "lattice of voltages that no leak blurs, or a MarkovNeuron whose step "
                        "changes sharply with its input."
                    )
                    break
                last_change, last_bias = change, bias
            assert best is not None
            return Attempt(best, before.scales, obstacle)

    def _first_measured(self, measure: Measure, level: Level) -> tuple[Level, Measured]:
        """Return the first `level` and its values; a rougher one, if spikes in flight need that."""
        while True:
            try:
                return level, measure(self.engine, level)
            except AxonTooLargeError:
                if level.accuracy * tuning.LEVEL_GAIN > tuning.FIRST_LEVELS[1]:
                    raise
                level = level._replace(accuracy=level.accuracy * tuning.LEVEL_GAIN)

    def _judged_from_below(
        self,
        level: Level,
        first: Measured,
        measure: Measure,
        distance: Callable[..., Any],
        aim: float,
    ) -> Converged:
        """Return the `first` values, of `level`, where no finer level can tell their errors."""
        rough = measure(self.engine, level._replace(accuracy=level.accuracy * tuning.LEVEL_GAIN))
        least = aim * level.accuracy * first.scales
        errors = np.maximum(distance(first.values, rough.values), least)
        return Converged(first.values, errors, level)


def worst(errors: Any, scales: Any) -> float:
    """Return the largest relative error."""
    return float(np.max(errors / np.maximum(scales, 1e-290)))
