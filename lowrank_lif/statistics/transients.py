"""Rates and distributions over time, each held to the tolerance."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .. import tuning
from .._errors import AccuracyError
from .._memo import Memo
from .._progress import with_progress
from .._refinement import ErrorBudget, Part
from .._resources import check_memory, one_blas_thread
from ..convergence.approximation import Approximation
from ..convergence.needs import Needs
from ..convergence.stages import StagedControl, StagedEngine
from ..convergence.statistic import Measured, Statistic
from ..model.neurons import VoltageModel
from ..model.variables import Shown
from ..neuron.level import Level
from ..neuron.protocol import Grid, NeuronChain
from ..neuron.transient import History
from ..results.classes import Density, RateCourse
from ..tensor.formats.lowrank import with_undershoot
from ..tensor.formats.tensors import Tucker
from ..tensor.linalg import mode_products
from .distributions import converged_distribution
from .voltages import checked_spacing, density_on_grids, with_refractory


class Transients:
    """The results of one evolution."""

    def __init__(self, staged: StagedEngine, tol: float) -> None:
        self.staged, self.control = staged, StagedControl(staged, tol)
        self._meshes = Memo()

    def rates(self) -> RateCourse:
        """Return every neuron's rate in every step."""
        size, total = len(self.control.population), sum(self.staged.steps)
        check_memory(
            8.0 * total * (2 * size + 10),
            f"The rates of {size} neurons in {total} steps",
            "Shorten the stages.",
        )
        values, budget = np.empty((size, total)), ErrorBudget()
        first: dict[History | int, int] = {}
        for neuron in with_progress(self.staged.largest_first(range(size)), size, "rates"):
            if (equal := first.setdefault(self.staged.kind(neuron), neuron)) != neuron:
                values[neuron] = values[equal]
                continue
            found = self.control.converge(self._rate(neuron, total))
            values[neuron] = np.maximum(found.values, 0.0)  # what dips below zero is error
            budget = max(budget, found.budget(), key=lambda each: each.total)
        times, neurons = self.control.population.dt * np.arange(1, total + 1), tuple(range(size))
        return RateCourse(
            values=values, error=budget.total, budget=budget, neurons=neurons, times=times
        )

    def mesh(self, neuron: int) -> Level:
        """Return the level on which the neuron's rates are right."""
        return self._meshes(
            self.staged.kind(neuron),
            lambda: self.control.level_of(self._rate(neuron, tuning.JUDGED_STEPS)),
        )

    def chain(self, neuron: int) -> NeuronChain:
        """Return the chain on whose states `joint` gives the neuron's distribution."""
        last = len(self.staged.steps) - 1
        return self.staged.transient(neuron, self.mesh(neuron)).chain(last)

    def density(
        self, neurons: tuple[int, ...], step: int, spacing: object, variable: Shown
    ) -> Density:
        """Return the smoothed density after `step` steps."""
        width, (stage, steps) = checked_spacing(spacing, variable), self.staged.locate(step)
        with self.control.engine.lock, one_blas_thread():
            grids = {n: self._grid(n, stage, steps, width, variable.name) for n in neurons}

        def measure(at: Approximation) -> Measured[np.ndarray]:
            joint, rows, free = self._at(at, stage, steps), [], []
            for (neuron, grid), factor in zip(grids.items(), joint.factors, strict=True):
                chain = self.staged.transient(neuron, at.resolution.level).chain(stage)
                rows.append(chain.observable(variable.name).smoothed(grid, False) @ factor)
                free.append(chain.observable(variable.name).is_free[None] @ factor)
            found = with_refractory(*(mode_products(joint.core, each) for each in (rows, free)))
            return found._replace(unseen=lambda: self._unseen(at, stage, steps, grids))

        name, needs = self._name("density", neurons, step), Needs(neurons, voltages=True)
        found = self.control.converge(Statistic(name, needs, measure))
        return density_on_grids(found, grids, variable)

    def joint(self, neurons: tuple[int, ...], step: int) -> Tucker:
        """Return the distribution over the states of `chain` after `step` steps."""
        meshes = {neuron: self.mesh(neuron) for neuron in self.staged.closed(neurons)}
        own = [self.staged.transient(neuron, meshes[neuron]) for neuron in neurons]
        stage, steps = self.staged.locate(step)
        cells = self.control.population.neurons
        found = converged_distribution(
            self.control,
            self._name("joint distribution", neurons, step),
            Needs(neurons, voltages=True, meshes=tuple(meshes.items())),
            lambda at: self._at(at, stage, steps).map_modes([each.output(stage) for each in own]),
            {
                k: self.chain(neuron).voltage.values
                for k, neuron in enumerate(neurons)
                if isinstance(cells[neuron], VoltageModel)
            },
            lambda at: self._unseen(at, stage, steps, None),
        )
        alone = (found.marginal(k).to_dense() for k in range(len(neurons)))
        return with_undershoot(found, -min(masses.min() for masses in alone))

    def _at(self, at: Approximation, stage: int, steps: int) -> Tucker:
        found = self.staged.at(at.needs.neurons, at.resolution, stage, steps)
        at.parts_used |= found.parts_used
        return found.distribution

    def _unseen(
        self, at: Approximation, stage: int, steps: int, grids: dict[int, Grid] | None
    ) -> dict[Part, float]:
        """Return the errors that no refinement shows; of a density on `grids`, or else of a law.

        After a start at points, every mesh blurs the lattice. A joint distribution is taken to be
        off by a share of what the mesh alone would miss of one neuron's density, or of its
        distribution function.
        """
        neurons, blurs, ranges = at.needs.neurons, [0.0], [0.0]
        for neuron, level in zip(neurons, at.resolution.levels(neurons), strict=True):
            transient = self.staged.transient(neuron, level)
            if transient.opening and (share := self.staged.blurred_share(neurons, neuron, stage)):
                grid = grids[neuron] if grids else self._grid(neuron, stage, steps, None)
                rows = transient.chain(stage).voltage.smoothed(grid, not grids)
                right, blurred = (rows @ transient.at(stage, steps, own) for own in (True, False))
                blurs.append(share * np.abs(right - blurred).max() / max(right.max(), 1e-9))
        for neuron in self.staged.closed(neurons) if grids else ():
            ranges.append(self.staged.transient(neuron, at.resolution.level).range_error)
        return {"mesh": max(blurs), "ranges": max(ranges)}

    def _rate(self, neuron: int, longest: int) -> Statistic[np.ndarray]:
        """Describe a neuron's rate in each stage's first `longest` steps."""
        floor = tuning.SILENT / self.control.tol
        with one_blas_thread():
            transient = self.staged.transient(neuron, self.control.first.level)
            # If it ends before the first spikes are due, it is judged against those to come.
            with suppress(ValueError, AccuracyError):
                floor = max(floor, 1e-3 * transient.chain(len(self.staged.steps) - 1).rate)

        def measure(at: Approximation) -> Measured[np.ndarray]:
            firing, parts = self.staged.firing(neuron, at.resolution, longest)
            at.parts_used |= parts
            return Measured(
                at.per_second * firing,
                at.per_second * max(firing.max(), floor),
                lambda: self.staged.unseen_in_firing(neuron, at.resolution.level, floor),
            )

        return Statistic(f"the rate of neuron {neuron} over time", Needs((neuron,)), measure)

    def _grid(
        self, neuron: int, stage: int, steps: int, spacing: float | None, name: str = "voltage"
    ) -> Grid:
        """Return a grid that covers the neuron's voltages now, and at both ends of the stage."""
        transient = self.staged.transient(neuron, self.control.usual.level)
        masses = sum(transient.at(stage, k) for k in (0, steps, self.staged.steps[stage]))
        return transient.chain(stage).observable(name).grid(masses, spacing)

    def _name(self, kind: str, neurons: Sequence[int], step: int) -> str:
        return f"the {kind} of neurons {neurons} at {step * self.control.population.dt:g} ms"
