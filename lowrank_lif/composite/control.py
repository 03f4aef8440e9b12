"""Error control for a `Composite`: the same statistics and the same budget, on its own systems."""

from collections.abc import Sequence

import numpy as np

from .. import tuning
from .._refinement import Part
from ..convergence.approximation import UNRESOLVED, Approximation
from ..convergence.choices import Choices
from ..convergence.error_control import ErrorControl, first_resolution
from ..convergence.needs import Needs
from ..convergence.resolution import Resolution
from ..convergence.solutions import Solution
from ..joint.embedded import Embedded
from ..model.extensions.composite import Composite
from ..neuron.level import Detail
from ..neuron.protocol import DRIVE_DIFFERENCE, Smoothness
from ..neuron.registry import Mesh
from ..reduction.modes import Mode
from ..tensor.formats.tensors import Tucker
from ..tensor.linalg import mode_products
from .engine import CompositeEngine
from .states import CommonChains
from .step import BuiltStep
from .system import Projected


class CompositeApproximation(Approximation):
    """A `Composite` at one resolution."""

    engine: CompositeEngine

    def signed_probability(self, neuron: int) -> float:
        return float(self.chain(neuron).spike @ self.masses(neuron))

    def least_probability(self, neuron: int) -> float:
        least = tuning.SILENT / tuning.NEGLIGIBLE_SHARE
        return max(UNRESOLVED * float(self._common(neuron).rates.max()), least)

    def require_response(self, neuron: int, name: str) -> None:
        """The response of every neuron is known, as `build` takes any steps."""

    def by_drive(self, neuron: int) -> tuple[Mode | Embedded, np.ndarray]:
        (group,), count = self.groups([neuron]), len(self.engine.population)
        (system, core), levels = self.solved(group), self.resolution.levels(range(count))

        def image(built: BuiltStep) -> np.ndarray:
            step = built.keeping(group)
            factors = [part.factors for part in map(Projected.of, system.modes, step._factors)]
            return step._trusted(step.weights, factors)._apply_dense(core).ravel()

        change = image(self.engine.driven(levels, neuron)) - image(self.engine.built(levels))
        return self.alone(neuron), change * self.per_second / DRIVE_DIFFERENCE

    def is_undriven(self, neuron: int) -> bool:
        return False  # `build` may drive it, whatever the populations do

    def masses(self, neuron: int) -> np.ndarray:
        # The system that the statistic solves anyway has this neuron too.
        group, neuron = self._group(neuron), self.original(neuron)
        (system, core), position = self.solved(group), group.index(neuron)
        mode, others = system.modes[position], [x.marginal.mass[None] for x in system.modes]
        own = mode_products(core, [*others[:position], None, *others[position + 1 :]])
        return mode.to_states(own.reshape(-1, 1))[:, 0]

    def needs_train(self, group: Sequence[int], format: str | None = None) -> bool:
        return False

    def tucker(self, group: Sequence[int]) -> Tucker:
        return super().tucker(group).marginal(*range(len(group)))

    def unseen(self, is_corrected: bool = False) -> dict[Part, float]:
        """Return what the chains of the populations measure, and what the ranges hold back."""
        gains = {"rate_noise": 1.0, "rate_excess": tuning.RATE_BIAS}
        if len(self.needs.neurons) > 1 or self.needs.intervals:
            gains |= {"timing_error": 1.0, "shared_noise": float(len({*self.needs.neurons}) > 1)}
        common = list(map(self._common, self._group()))
        blurs = (gain * own.blur(name) for own in common for name, gain in gains.items())
        return {"mesh": max(blurs), "ranges": self.at_ends()}

    def at_ends(self) -> float:
        """Return the largest probability that the range of a neuron's voltage holds back."""
        return max(self._common(neuron).at_ends(self.masses(neuron)) for neuron in self._group())

    def _group(self, *others: int) -> tuple[int, ...]:
        return self.groups(map(self.original, (*others, *self.needs.neurons)))[0]

    def _common(self, neuron: int) -> CommonChains:
        return self.engine.common(neuron, *self.resolution.levels([neuron]))


class CompositeControl(ErrorControl):
    """Holds the results of a `composite` to `tol`."""

    engine: CompositeEngine

    def __init__(self, composite: Composite, tol: float, choices: Choices) -> None:
        # Its meshes count as erratic. They take three levels, so the first may be rougher.
        self._first = first_resolution(tol).rougher("mesh")
        super().__init__(CompositeEngine(composite, choices, self._first.level), tol)

    @property
    def description(self) -> Composite:
        return self.engine.composite

    @property
    def solutions(self) -> dict[str, dict[str, Solution]]:
        return {}  # no fingerprint could tell that a file is opened with another `build`

    def require_stationary(self) -> None:
        _ = self.engine.first_step

    def judge_on(self, mesh: Mesh | None) -> "CompositeControl":
        return CompositeControl(self.description, max(self.tol, tuning.JUDGE_TOL), Choices(mesh))

    def at(self, needs: Needs, resolution: Resolution | None = None) -> CompositeApproximation:
        """Return it at `resolution`; by default at the first, as each needs all before it."""
        if resolution is None:
            resolution = self.usual._replace(meshes=needs.meshes)
            if self.engine.choices.is_adaptive:
                resolution = self._start(needs)[0]
        return CompositeApproximation(self.engine, resolution, needs, self._detail)

    def _start(self, needs: Needs) -> tuple[Resolution, Smoothness]:
        if needs.meshes:
            return self._first._replace(meshes=needs.meshes), Smoothness.SMOOTH
        # The range comes first. While it is too short, finer meshes differ by their ranges alone.
        first = self._first
        for _ in range(tuning.MAX_LEVELS):
            if self.at(needs, first).at_ends() <= tuning.NEGLIGIBLE_SHARE**2 * self.tol:
                break
            first = first._replace(level=first.level.wider())
        return first, Smoothness.ERRATIC

    def _detail(self, needs: Needs) -> Detail:
        if not self.engine.choices.is_adaptive or needs.meshes:
            return Detail()
        return Detail(needs.spacing and 2 * needs.spacing, power=needs.power)
