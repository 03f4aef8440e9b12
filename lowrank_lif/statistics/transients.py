"""Rates and distributions over time, each held to the tolerance."""

from contextlib import suppress
from typing import Any

import numpy as np

from .. import tuning
from .._errors import AccuracyError, warn
from .._memo import Memo
from .._progress import with_progress
from .._resources import check_memory, one_blas_thread
from ..convergence.engine import Engine
from ..convergence.error_control import Converged, ErrorControl, Measured, Neurons
from ..convergence.stages import StagedEngine
from ..model.checks import number
from ..model.variables import Shown
from ..neuron.level import Level
from ..neuron.protocol import Grid, NeuronChain, Smoothness
from ..neuron.transient import History
from ..results.classes import Density, RateCourse
from ..tensor.formats.lowrank import with_error, with_undershoot
from ..tensor.formats.tensors import Tucker
from ..tensor.linalg import mode_products
from .moments import per_second
from .voltages import on_grids, with_refractory


class _StagedControl(ErrorControl):
    """Error control that is as cautious as the least smooth stage needs."""

    def __init__(self, staged: StagedEngine, tol: float) -> None:
        super().__init__(staged.engines[0], tol)
        self._has_synapses = bool(staged.connections.links)
        self._stages = [ErrorControl(engine, tol) for engine in dict.fromkeys(staged.engines)]

    def smoothness(self, neurons: Neurons) -> Smoothness:
        # Without one stationary state, nothing is known to smooth it.
        with suppress(ValueError, AccuracyError):
            if not self._has_synapses and not any(
                stage.smoothness(neurons) for stage in self._stages
            ):
                return Smoothness.SMOOTH
        return Smoothness.ERRATIC


class Transients:
    """The results of one evolution."""

    def __init__(self, staged: StagedEngine, tol: float) -> None:
        self.staged, self.control = staged, _StagedControl(staged, tol)
        self._meshes = Memo()

    def rates(self) -> RateCourse:
        """Return every neuron's rate in every step."""
        size, total = len(self.control.engine.population), sum(self.staged.steps)
        check_memory(
            8.0 * total * (2 * size + 10),
            f"The rates of {size} neurons in {total} steps",
            "Shorten the stages.",
        )
        values, error = np.empty((size, total)), 0.0
        for neuron in self.staged.connections.incoming:
            self.staged.closed([neuron])  # refuses too large a circuit before any work
        first: dict[Any, int] = {}
        for neuron in with_progress(
            self.staged.connections.largest_first(range(size)), size, "rates"
        ):
            if (equal := first.setdefault(self._kind(neuron), neuron)) != neuron:
                values[neuron] = values[equal]
                continue
            found = self._rate(neuron, total)
            # What dips below zero is error.
            values[neuron], error = np.maximum(found.values, 0.0), max(error, found.errors.max())
        times = self.control.engine.population.dt * np.arange(1, total + 1)
        neurons = tuple(range(size))
        return RateCourse(values=values, error=float(error), neurons=neurons, times=times)

    def mesh(self, neuron: int) -> Level:
        """Return the level on which the neuron's rates are right."""
        kind = self._kind(neuron)
        return self._meshes(kind, lambda: self._rate(neuron, tuning.JUDGED_STEPS).level)

    def _is_reached(self, *neurons: int) -> bool:
        return any(neuron in self.staged.connections.incoming for neuron in neurons)

    def _kind(self, neuron: int) -> History | int:
        """Return what neurons with the same rates have in common."""
        return neuron if self._is_reached(neuron) else self.staged.history(neuron)

    def chain(self, neuron: int) -> NeuronChain:
        """Return the chain on whose states `joint` gives the neuron's distribution."""
        last = len(self.staged.steps) - 1
        return self.staged.transient(neuron, self.mesh(neuron)).chain(last)

    def density(
        self, neurons: tuple[int, ...], step: int, spacing: Any, variable: Shown
    ) -> Density:
        """Return the smoothed density after `step` steps."""
        spacing = (
            None
            if spacing is None
            else number("resolution", spacing, "mV" if variable.unit == "mV" else "", above=0)
        )
        stage, steps = self.staged.locate(step)
        with self.control.engine.lock, one_blas_thread():
            grids = {
                neuron: self._grid(neuron, stage, steps, spacing, variable.name)
                for neuron in neurons
            }

        def measure(_: Engine, level: Level) -> Measured:
            joint = self.staged.at(dict.fromkeys(neurons, level), level, stage, steps)
            rows, free = [], []
            for (neuron, grid), factor in zip(grids.items(), joint.factors, strict=True):
                voltage = (
                    self.staged.transient(neuron, level).chain(stage).observable(variable.name)
                )
                rows.append(voltage.smoothed(grid, False) @ factor)
                free.append(voltage.is_free[None] @ factor)
            return with_refractory(mode_products(joint.core, rows), mode_products(joint.core, free))

        what = self._what("density", neurons, step)
        values, errors, level = self.control.refine(what, measure)
        meshes = dict.fromkeys(neurons, level)
        error = self._with_blur(what, errors[:-1].max(), values[:-1].max(), meshes, step, grids)
        return on_grids(values, error, grids, variable)

    def joint(self, neurons: tuple[int, ...], step: int) -> Tucker:
        """Return the distribution over the states of `chain` after `step` steps."""
        meshes = {neuron: self.mesh(neuron) for neuron in neurons}
        stage, steps = self.staged.locate(step)

        def measure(_: Engine, level: Level) -> Measured:
            own = [self.staged.transient(*item).output(stage) for item in meshes.items()]
            found = self.staged.at(meshes, level, stage, steps).map_modes(own)
            return Measured(found, found.norm())

        what = self._what("joint distribution", neurons, step)
        found, error, _ = self.control.refine(what, measure, lambda a, b: (a - b).norm())
        error = self._with_blur(what, error, found.norm(), meshes, step, None)
        spare = max(self.control.tol - error / found.norm(), 0.0)
        found = with_error(found, error).truncate(tol=0.1 * spare, keep_marginals=True)
        with self.control.engine.lock, one_blas_thread():
            own = [self.staged.transient(*item) for item in meshes.items()]
            alone = [each.output(stage) @ each.at(stage, steps) for each in own]
            if self._is_reached(*neurons):
                alone = [found.marginal(k).to_dense() for k in range(len(neurons))]
        return with_undershoot(found, -min(masses.min() for masses in alone))

    def _with_blur(
        self,
        what: str,
        error: float,
        scale: float,
        meshes: dict[int, Level],
        step: int,
        grids: dict[int, Grid] | None,
    ) -> float:
        """Add the error that no level sees: after a start at points, the mesh blurs the lattice.

        Each neuron's own distribution is free of it, but their dependence is not. That is taken
        to be off by what the mesh alone would miss of one neuron, times the input correlation:
        of its density on `grids`, or without them, of its distribution function. A
        circuit has no neuron's own distribution to go by, and is off by all of that.
        """
        (stage, steps), blur = self.staged.locate(step), 0.0
        is_reached = self._is_reached(*meshes)
        if len(meshes) == 1 and not is_reached:
            return float(error)
        for neuron, mesh in meshes.items():
            if not (transient := self.staged.transient(neuron, mesh)).opening:
                continue
            grid = grids[neuron] if grids else self._grid(neuron, stage, steps, None)
            rows = transient.chain(stage).voltage.smoothed(grid, not grids)
            right, blurred = (rows @ transient.at(stage, steps, exact) for exact in (True, False))
            shared = max(own.input_correlation for own in transient.history.inputs[: stage + 1])
            blur = max(
                blur,
                (is_reached or shared) * np.abs(right - blurred).max() / max(right.max(), 1e-9),
            )
        total = float(np.hypot(error, blur * scale))
        if error <= self.control.tol * scale < total:
            warn(
                f"Could not bring {what} within tol={self.control.tol:g}: its relative error is "
                f"about {total / scale:.2g}, as the voltages still lie on the comb, or lattice, "
                "that equal jumps from one point make. Ask for a later time, or take a looser tol."
            )
        return total

    def _rate(self, neuron: int, longest: int) -> Converged:
        closed = sorted(self.staged.closed([neuron]))
        history, scale = self.staged.history(neuron), per_second(self.control.engine)
        floor = tuning.SILENT / self.control.tol
        with one_blas_thread():
            transient = self.staged.transient(neuron, self.control.first)
            # If it ends before the first spikes are due, it is judged against those to come.
            with suppress(ValueError, AccuracyError):
                floor = max(floor, 1e-3 * transient.chain(len(history.steps) - 1).rate)

        def measure(_: Engine, level: Level) -> Measured:
            transient = self.staged.transient(neuron, level)
            rates = scale * np.concatenate(list(transient.firing(longest)))
            peak = max(rates.max(), scale * floor)
            return Measured(rates, peak, lambda: tuning.TRANSIENT_BIAS * transient.bias)

        def in_circuit(_: Engine, level: Level) -> Measured:
            firing = self.staged.circuit(dict.fromkeys(closed, level), level).firing(longest)
            peaks = np.maximum(firing.max(axis=1), floor)

            def bias() -> float:
                own = [self.staged.transient(k, level) for k in closed]
                found = (max(x.bias, x.opening_gap() / y) for x, y in zip(own, peaks, strict=True))
                return tuning.TRANSIENT_BIAS * max(found)

            row = closed.index(neuron)
            return Measured(scale * firing[row], scale * peaks[row], bias)

        what = f"the rate of neuron {neuron} over time"
        return self.control.refine(what, in_circuit if self._is_reached(neuron) else measure)

    def _grid(
        self, neuron: int, stage: int, steps: int, spacing: float | None, name: str = "voltage"
    ) -> Grid:
        """Return a grid that covers the neuron's voltages now, and at both ends of the stage."""
        transient = self.staged.transient(neuron, self.control.second)
        masses = sum(transient.at(stage, k) for k in (0, steps, self.staged.steps[stage]))
        return transient.chain(stage).observable(name).grid(masses, spacing)

    def _what(self, name: str, neurons: tuple[int, ...], step: int) -> str:
        return f"the {name} of neurons {neurons} at {step * self.control.engine.population.dt:g} ms"
