"""Rates and distributions over time, each held to the tolerance."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import warn
from .._memo import Memo
from .._resources import check_memory, one_blas_thread, with_progress
from ..convergence.engine import Engine
from ..convergence.error_control import (
    ERRATIC,
    SMOOTH,
    Converged,
    ErrorControl,
    Measured,
    SafetyFactors,
)
from ..joint.transient import JointTransient
from ..model.checks import number
from ..neuron.level import Level
from ..neuron.mesh.transient import History, Occupied, between
from ..neuron.voltage.cells import ROUND_OFF
from ..neuron.voltage.chain import NeuronChain
from ..neuron.voltage.observables import Grid
from ..results.kinds import Density, RateCourse
from ..tensor.formats.lowrank import with_error, with_undershoot
from ..tensor.formats.tucker import Tucker
from ..tensor.linalg import mode_products
from .moments import SILENT, per_second
from .voltages import on_grids, with_refractory

# The steps of each stage whose rates choose a neuron's mesh.
_JUDGED_STEPS = 2**14


class _TransientControl(ErrorControl):
    """A ladder that is as cautious as the roughest stage of a course needs."""

    def __init__(self, course: JointTransient, tol: float) -> None:
        super().__init__(course.engines[0], tol)
        self._stages = dict.fromkeys(course.engines)

    def _safety(self, neurons: Sequence[int] | None) -> SafetyFactors:
        try:
            rough = any(ErrorControl(engine, self.tol).is_rough(neurons) for engine in self._stages)
        except ValueError:  # no stationary state, so nothing is known to smooth the voltage
            rough = True
        return ERRATIC if rough else SMOOTH


class Transients:
    """The results of one `course`."""

    def __init__(self, course: JointTransient, tol: float) -> None:
        self.course, self.control = course, _TransientControl(course, tol)
        self._meshes = Memo()

    def rates(self) -> RateCourse:
        """Return every neuron's rate in every step."""
        histories, total = self.course.histories, sum(self.course.steps)
        check_memory(
            8.0 * total * (2 * len(histories) + 10),
            f"The rates of {len(histories)} neurons in {total} steps",
            "Shorten the stages.",
        )
        values, error = np.empty((len(histories), total)), 0.0
        first: dict[History, int] = {}
        for neuron, history in with_progress(enumerate(histories), len(histories), "rates"):
            if first.setdefault(history, neuron) != neuron:
                values[neuron] = values[first[history]]
                continue
            found = self._rate(neuron, total)
            # What dips below zero is error.
            values[neuron], error = np.maximum(found.values, 0.0), max(error, found.errors.max())
        times = self.control.engine.population.dt * np.arange(1, total + 1)
        neurons = tuple(range(len(histories)))
        return RateCourse(values=values, error=float(error), neurons=neurons, times=times)

    def mesh(self, neuron: int) -> Level:
        """Return the rung on which the neuron's rates are right."""
        history = self.course.histories[neuron]
        return self._meshes(history, lambda: self._rate(neuron, _JUDGED_STEPS).level)

    def chain(self, neuron: int) -> NeuronChain:
        """Return the chain on whose states `joint` gives the neuron's distribution."""
        last = len(self.course.steps) - 1
        return self.course.transient(neuron, self.mesh(neuron)).chain(last)

    def density(self, neurons: tuple[int, ...], step: int, spacing: Any) -> Density:
        """Return the smoothed density after `step` steps."""
        spacing = None if spacing is None else number("resolution", spacing, "mV", above=0)
        stage, steps = self.course.locate(step)
        with self.control.engine.lock, one_blas_thread():
            grids = {neuron: self._grid(neuron, stage, steps, spacing) for neuron in neurons}

        def measure(_: Engine, level: Level) -> Measured:
            joint = self.course.at(dict.fromkeys(neurons, level), level, stage, steps)
            rows, free = [], []
            for (neuron, grid), factor in zip(grids.items(), joint.factors, strict=True):
                chain = self.course.transient(neuron, level).chain(stage)
                rows.append(grid.functions(chain, False) @ factor)
                free.append(factor[: chain.fired].sum(axis=0, keepdims=True))
            return with_refractory(mode_products(joint.core, rows), mode_products(joint.core, free))

        what = self._what("density", neurons, step)
        values, errors, level = self.control.refine(what, measure)
        meshes = dict.fromkeys(neurons, level)
        error = self._with_blur(what, errors[:-1].max(), values[:-1].max(), meshes, step, grids)
        return on_grids(values, error, grids)

    def joint(self, neurons: tuple[int, ...], step: int) -> Tucker:
        """Return the distribution over the states of `chain` after `step` steps."""
        meshes = {neuron: self.mesh(neuron) for neuron in neurons}
        stage, steps = self.course.locate(step)

        def measure(_: Engine, level: Level) -> Measured:
            found = Tucker(*self.course.at(meshes, level, stage, steps))
            found = found.map_modes([self._to_output(neuron, stage) for neuron in neurons])
            return Measured(found, found.norm())

        what = self._what("joint distribution", neurons, step)
        found, error, _ = self.control.refine(what, measure, lambda a, b: (a - b).norm())
        error = self._with_blur(what, error, found.norm(), meshes, step, None)
        spare = max(self.control.tol - error / found.norm(), 0.0)
        found = with_error(found, error).truncate(tol=0.1 * spare, keep_marginals=True)
        with self.control.engine.lock, one_blas_thread():
            alone = [
                self._to_output(neuron, stage)
                @ self.course.transient(neuron, mesh).at(stage, steps)
                for neuron, mesh in meshes.items()
            ]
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
        """Add the error that no rung sees: after a start at a point, the mesh blurs the comb.

        Each neuron's own distribution is free of it, but their dependence is not. That is taken
        to be off by what the mesh alone would miss of one neuron, times the input correlation:
        of its density on `grids`, or without them, of its distribution function.
        """
        (stage, steps), blur = self.course.locate(step), 0.0
        if self.course.voltages is None or len(meshes) == 1:
            return float(error)
        for neuron, mesh in meshes.items():
            transient = self.course.transient(neuron, mesh)
            grid = grids[neuron] if grids else self._grid(neuron, stage, steps, None)
            rows = grid.functions(transient.chain(stage), cumulative=not grids)
            right, blurred = (rows @ transient.at(stage, steps, exact) for exact in (True, False))
            shared = max(own.input_correlation for own in transient.history.inputs[: stage + 1])
            blur = max(blur, shared * np.abs(right - blurred).max() / max(right.max(), 1e-9))
        total = float(np.hypot(error, blur * scale))
        if error <= self.control.tol * scale < total:
            warn(
                f"Could not bring {what} within tol={self.control.tol:g}: its relative error is "
                f"about {total / scale:.2g}, as the voltages still lie on the comb that equal "
                "jumps from one point make. Ask for a later time, or take a looser tol."
            )
        return total

    def _to_output(self, neuron: int, stage: int) -> np.ndarray:
        chain, transient = self.chain(neuron), self.course.transient(neuron, self.mesh(neuron))
        matrix = between(chain, transient.chain(stage))
        if stage == 0 and (voltage := transient.history.voltage) is not None:
            matrix[:, -1] = 0.0
            matrix[: chain.fired, -1] = chain.cells.point(voltage - 2 * ROUND_OFF)
        return matrix

    def _rate(self, neuron: int, longest: int) -> Converged:
        history, scale = self.course.histories[neuron], per_second(self.control.engine)
        floor = SILENT / self.control.tol
        with one_blas_thread():
            transient = self.course.transient(neuron, self.control.first)
            # A course that ends before the first spikes are due is judged against those to come.
            with suppress(ValueError):
                last = transient.chain(len(history.steps) - 1)
                floor = max(floor, 1e-3 * last.stationary[last.fired])

        def measure(_: Engine, level: Level) -> Measured:
            transient = self.course.transient(neuron, level)
            probabilities = np.concatenate(list(transient.firing(longest)))
            return Measured(
                probabilities * scale,
                max(probabilities.max(), floor) * scale,
                lambda: 1.2 * transient.unseen_error,
            )

        return self.control.refine(f"the rate of neuron {neuron} over time", measure)

    def _grid(self, neuron: int, stage: int, steps: int, spacing: float | None) -> Grid:
        """Return a grid that covers the neuron's voltages now, and at both ends of the stage."""
        transient = self.course.transient(neuron, self.control.second)
        masses = sum(transient.at(stage, k) for k in (0, steps, self.course.steps[stage]))
        return Grid.covering(Occupied(transient.chain(stage), np.asarray(masses)), spacing)

    def _what(self, name: str, neurons: tuple[int, ...], step: int) -> str:
        return f"the {name} of neurons {neurons} at {step * self.control.engine.population.dt:g} ms"
