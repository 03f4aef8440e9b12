"""Error control: hold each statistic to the tolerance, and say so where that fails."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from .. import tuning
from .._errors import AccuracyError, warn
from .._memo import Memo
from .._refinement import Budgeted, Part, Sizes, refined, worst
from .._resources import TooLargeError, one_blas_thread
from ..model.extensions.composite import Composite
from ..model.population import Population
from ..neuron.level import Detail, Level
from ..neuron.protocol import Smoothness
from ..neuron.registry import Mesh
from ..tuning import Fitted
from .approximation import Approximation
from .choices import Choices
from .engine import Engine
from .needs import Needs, detail_of, smoothness_of
from .resolution import Resolution
from .solutions import Solution
from .statistic import REFINED_PARTS, Refinement, Statistic

T = TypeVar("T")

# The first aim of each part, over tol. With more, the first refinement of a part seldom confirms
# the result; with less, every result costs more than it needs to.
FIRST_LEVEL: Fitted[float] = 0.6


def first_resolution(tol: float) -> Resolution:
    """Return the resolution from which a result is refined to `tol`."""
    return Resolution.of(float(np.clip(FIRST_LEVEL * tol, *tuning.FIRST_LEVELS)))


class ErrorControl:
    """Holds the results of one engine to `tol`.

    One that is `like` another, of nearby parameters, stops where that did, and estimates no error.
    """

    def __init__(self, engine: Engine, tol: float, like: "ErrorControl | None" = None) -> None:
        self.engine, self.tol, self._judges = engine, tol, Memo()
        self._details = Memo(tuning.CACHED_ITEMS)
        #: Where each statistic has stopped, by its name and in the order of the requests.
        self.reached: dict[str, list[Resolution]] = defaultdict(list)
        self._held = {name: own[:] for name, own in like.reached.items()} if like else {}
        self.first = first_resolution(tol)
        #: Each part refined once. Where the user has fixed mesh or basis, it is the only one.
        self.usual = self.first.finer(*REFINED_PARTS)
        if not engine.choices.is_adaptive:
            self.usual = Resolution.of(self.usual.basis)

    @property
    def population(self) -> Population:
        """The user's population."""
        return self.engine.population

    @property
    def description(self) -> Population | Composite:
        """What the user gave to be solved."""
        return self.population

    def require_stationary(self) -> None:
        """Refuse neurons that plainly have no stationary state, or more than one."""
        wiring = self.engine.wiring
        alone = (x for i, x in enumerate(wiring.neurons) if not wiring.is_reached(i))
        for neuron in dict.fromkeys(alone):
            self.engine.neuron(neuron).check(self.first.level)

    def stepping(self, time: float | None = None, longest: float = np.inf) -> "ErrorControl":
        """Return itself; in continuous time, with steps up to `longest` ms that divide `time`."""
        return self

    @property
    def finest(self) -> "ErrorControl":
        """Itself; in continuous time, that of the shortest time step that every result needs."""
        return self

    @property
    def solutions(self) -> dict[str, dict[str, Solution]]:
        """What has been solved: adaptively, and with any mesh or basis that the user has fixed."""
        found = {"adaptive": self.adaptive.engine.solutions.known}
        return found if self.adaptive is self else found | {"fixed": self.engine.solutions.known}

    def restore(self, solutions: dict[str, dict[str, Solution]]) -> None:
        """Take over the `solutions` of an equal one."""
        for name, known in self.solutions.items():
            known.update(solutions.get(name, {}))

    @property
    def adaptive(self) -> "ErrorControl":
        """The control that judges this one's results, where the user has fixed mesh or basis."""
        if self.engine.choices.is_adaptive:
            return self
        return self._judges(None, partial(self.judge_on, None))

    def judge_on(self, mesh: Mesh | None) -> "ErrorControl":
        """Return a control for the same population on `mesh`, with no basis of the user's."""
        engine = Engine(self.engine.population, Choices(mesh))
        return ErrorControl(engine, max(self.tol, tuning.JUDGE_TOL))

    def at(self, needs: Needs, resolution: Resolution | None = None) -> Approximation:
        """Return the population at `resolution`; by default, about where a statistic stops."""
        if resolution is None:
            resolution = self.usual._replace(meshes=needs.meshes)
            if self.engine.choices.is_adaptive and not needs.meshes:
                resolution = self._start(needs)[0].finer(*REFINED_PARTS)
                if resolution.level.accuracy > 2 * self.usual.level.accuracy:
                    resolution = resolution.finer("mesh")
        return Approximation(self.engine, resolution, needs, self._detail)

    def require_room(self, neurons: Sequence[int], dense: bool = True) -> None:
        """Refuse at once any of `neurons` that too many others reach."""
        for neuron in filter(self.engine.wiring.is_reached, neurons):
            self.engine.groups([neuron], dense)

    def converge(self, statistic: Statistic[T]) -> Budgeted[T]:
        """Return `statistic` within the tolerance. A miss warns, or raises if it means nothing."""
        if self.engine.choices.is_adaptive or statistic.needs.meshes:
            return self._reported(statistic.name, self.attempt(statistic))
        with self.engine.lock, one_blas_thread():
            values, scales, _ = statistic.measure(self.at(statistic.needs))

        def errors() -> Sizes:
            right = self.adaptive.attempt(statistic)
            return statistic.distance(values, right.values) + right.errors

        part: Part = "mesh" if self.engine.choices.mesh else "basis"
        found = self.judged(statistic.name, "mesh, basis and rank", errors, scales)
        return Budgeted(values, scales, {part: found})

    def judged(self, name: str, choices: str, errors: Callable[[], Sizes], scales: Sizes) -> Sizes:
        """Return the `errors` of a result with the user's `choices`, and warn of a miss."""
        try:
            found = errors()
        except (AccuracyError, TooLargeError) as obstacle:
            warn(f"The error of {name} with your {choices} is unknown: {obstacle}")
            return np.inf
        if (miss := worst(found, scales)) > self.tol:
            warn(
                f"With your {choices}, {name} has a relative error of {miss:.2g}, above "
                f"tol={self.tol:g}. Leave them out to have them chosen from tol."
            )
        return found

    def attempt(self, statistic: Statistic[T], share: float = 1.0) -> Budgeted[T]:
        """Try to bring a result within a `share` of the tolerance, and say nothing of a miss."""
        needs, name = statistic.needs, statistic.name
        with self.engine.lock, one_blas_thread():
            if held := self._held.get(name):
                self.reached[name].append(held[0])
                values, scales, _ = statistic.measure(self.at(needs, held.pop(0)))
                return Budgeted(values, scales, {})
            tol = share * self.tol
            refinement = Refinement(statistic, partial(self.at, needs), *self._start(needs), tol)
            found = refined(refinement.result(), refinement.finer, tol, name)
            self.reached[name].append(refinement.resolution)
        return found

    def level_of(self, statistic: Statistic[T]) -> Level:
        """Return the level of the meshes on which `statistic` meets the tolerance."""
        if not self.engine.choices.is_adaptive:
            return self.usual.level
        with self.engine.lock:
            self.converge(statistic)
            return self.reached[statistic.name][-1].level

    def smoothness(self, needs: Needs) -> Smoothness:
        """Return how regularly the meshes of a statistic converge."""
        level = self.first.level
        if self.engine.wiring.is_reached(*needs.neurons):  # a lattice counts only if cells hold it
            level = level.with_detail(self._detail(needs))
        return smoothness_of(self.engine, needs, level)

    def _start(self, needs: Needs) -> tuple[Resolution, Smoothness]:
        """Return the first resolution of a statistic, and how regularly its meshes converge."""
        first = self.first._replace(meshes=needs.meshes)
        mesh = Smoothness.SMOOTH if needs.meshes else self.smoothness(needs)
        mesh = Smoothness.ERRATIC if needs.is_users else mesh
        # An erratic mesh takes three levels. If faint lattices cancel, the first may be rougher.
        if not (self._detail(needs).from_reset or self.engine.wiring.is_reached(*needs.neurons)):
            first = first.rougher("mesh")
        # A pair's error falls with the Hankel values that are dropped, but a higher moment's only
        # with their root. One refinement may then gain next to nothing, so the first is a double.
        if needs.is_moment and len(needs.neurons) > 2:
            first = first.rougher("basis")._replace(basis_leap=2)
        return first, mesh

    def _detail(self, needs: Needs) -> Detail:
        request = self.engine, needs, self.first.level
        return self._details(request, partial(detail_of, *request))

    def _reported(self, name: str, found: Budgeted[T]) -> Budgeted[T]:
        if (miss := found.miss) > self.tol:
            shares = found.shares
            part = max(found.obstacles, key=shares.__getitem__)
            message = (
                f"Could not bring {name} within tol={self.tol:g}: its relative error is about "
                f"{miss:.2g}, of which {shares[part]:.2g} comes from the {part}. "
                f"{found.obstacles[part]}"
            )
            if not np.max(found.errors) < tuning.MEANINGLESS * np.max(found.scales):
                raise AccuracyError(message)
            warn(message)
        return found
