"""Rates and distributions over time, each held to the tolerance."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import warn
from .._memo import Memo
from .._resources import check_memory, one_blas_thread, with_progress
from ..chain.cells import ROUND_OFF
from ..chain.course import Course
from ..chain.engine import Engine
from ..chain.neuron import NeuronChain
from ..chain.resolution import Resolution
from ..chain.track import History, Occupied, between
from ..model.checks import number
from ..tensor.linalg import mode_products
from ..tensor.lowrank import with_error, with_undershoot
from ..tensor.tucker import Tucker
from .ladder import ERRATIC, SMOOTH, Caution, Converged, Ladder, Measured
from .moments import SILENT, per_second
from .results import Density, RateCourse
from .smoothing import Grid
from .voltages import on_grids, with_refractory

# The steps of each stage whose rates choose a neuron's mesh.
_JUDGED_STEPS = 2**14


class _CourseLadder(Ladder):
    """A ladder that is as cautious as the roughest stage of a course needs."""

    def __init__(self, course: Course, tol: float) -> None:
        super().__init__(course.engines[0], tol)
        self._stages = dict.fromkeys(course.engines)

    def _caution(self, neurons: Sequence[int] | None) -> Caution:
        try:
            rough = any(Ladder(engine, self.tol).is_rough(neurons) for engine in self._stages)
        except ValueError:  # no stationary state, so nothing is known to smooth the voltage
            rough = True
        return ERRATIC if rough else SMOOTH


class Transients:
    """The results of one `course`."""

    def __init__(self, course: Course, tol: float) -> None:
        self.course, self.ladder = course, _CourseLadder(course, tol)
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
        times = self.ladder.engine.population.dt * np.arange(1, total + 1)
        neurons = tuple(range(len(histories)))
        return RateCourse(values=values, error=float(error), neurons=neurons, times=times)

    def mesh(self, neuron: int) -> Resolution:
        """Return the rung on which the neuron's rates are right."""
        history = self.course.histories[neuron]
        return self._meshes(history, lambda: self._rate(neuron, _JUDGED_STEPS).resolution)

    def chain(self, neuron: int) -> NeuronChain:
        """Return the chain on whose states `joint` gives the neuron's distribution."""
        last = len(self.course.steps) - 1
        return self.course.track(neuron, self.mesh(neuron)).chain(last)

    def density(self, neurons: tuple[int, ...], step: int, spacing: Any) -> Density:
        """Return the smoothed density after `step` steps."""
        spacing = None if spacing is None else number("resolution", spacing, "mV", above=0)
        stage, steps = self.course.locate(step)
        with self.ladder.engine.lock, one_blas_thread():
            grids = {neuron: self._grid(neuron, stage, steps, spacing) for neuron in neurons}

        def measure(_: Engine, resolution: Resolution) -> Measured:
            joint = self.course.at(dict.fromkeys(neurons, resolution), resolution, stage, steps)
            rows, free = [], []
            for (neuron, grid), factor in zip(grids.items(), joint.factors, strict=True):
                chain = self.course.track(neuron, resolution).chain(stage)
                rows.append(grid.functions(chain, False) @ factor)
                free.append(factor[: chain.fired].sum(axis=0, keepdims=True))
            return with_refractory(mode_products(joint.core, rows), mode_products(joint.core, free))

        what = self._what("density", neurons, step)
        values, errors, rung = self.ladder.refine(what, measure)
        meshes = dict.fromkeys(neurons, rung)
        error = self._with_blur(what, errors[:-1].max(), values[:-1].max(), meshes, step, grids)
        return on_grids(values, error, grids)

    def joint(self, neurons: tuple[int, ...], step: int) -> Tucker:
        """Return the distribution over the states of `chain` after `step` steps."""
        meshes = {neuron: self.mesh(neuron) for neuron in neurons}
        stage, steps = self.course.locate(step)

        def measure(_: Engine, resolution: Resolution) -> Measured:
            found = Tucker(*self.course.at(meshes, resolution, stage, steps))
            found = found.map_modes([self._to_output(neuron, stage) for neuron in neurons])
            return Measured(found, found.norm())

        what = self._what("joint distribution", neurons, step)
        found, error, _ = self.ladder.refine(what, measure, lambda a, b: (a - b).norm())
        error = self._with_blur(what, error, found.norm(), meshes, step, None)
        spare = max(self.ladder.tol - error / found.norm(), 0.0)
        found = with_error(found, error).truncate(tol=0.1 * spare, keep_marginals=True)
        with self.ladder.engine.lock, one_blas_thread():
            alone = [
                self._to_output(neuron, stage) @ self.course.track(neuron, mesh).at(stage, steps)
                for neuron, mesh in meshes.items()
            ]
        return with_undershoot(found, -min(masses.min() for masses in alone))

    def _with_blur(
        self,
        what: str,
        error: float,
        scale: float,
        meshes: dict[int, Resolution],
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
            track = self.course.track(neuron, mesh)
            grid = grids[neuron] if grids else self._grid(neuron, stage, steps, None)
            rows = grid.functions(track.chain(stage), cumulative=not grids)
            right, blurred = (rows @ track.at(stage, steps, exact) for exact in (True, False))
            shared = max(own.coherence for own in track.history.inputs[: stage + 1])
            blur = max(blur, shared * np.abs(right - blurred).max() / max(right.max(), 1e-9))
        total = float(np.hypot(error, blur * scale))
        if error <= self.ladder.tol * scale < total:
            warn(
                f"Could not bring {what} within tol={self.ladder.tol:g}: its relative error is "
                f"about {total / scale:.2g}, as the voltages still lie on the comb that equal "
                "jumps from one point make. Ask for a later time, or take a looser tol."
            )
        return total

    def _to_output(self, neuron: int, stage: int) -> np.ndarray:
        chain, track = self.chain(neuron), self.course.track(neuron, self.mesh(neuron))
        matrix = between(chain, track.chain(stage))
        if stage == 0 and (voltage := track.history.voltage) is not None:
            matrix[:, -1] = 0.0
            matrix[: chain.fired, -1] = chain.cells.point(voltage - 2 * ROUND_OFF)
        return matrix

    def _rate(self, neuron: int, longest: int) -> Converged:
        history, scale = self.course.histories[neuron], per_second(self.ladder.engine)
        floor = SILENT / self.ladder.tol
        with one_blas_thread():
            track = self.course.track(neuron, self.ladder.first)
            # A course that ends before the first spikes are due is judged against those to come.
            with suppress(ValueError):
                last = track.chain(len(history.steps) - 1)
                floor = max(floor, 1e-3 * last.stationary[last.fired])

        def measure(_: Engine, resolution: Resolution) -> Measured:
            track = self.course.track(neuron, resolution)
            chances = np.concatenate(list(track.firing(longest)))
            return Measured(
                chances * scale, max(chances.max(), floor) * scale, lambda: 1.2 * track.unseen_error
            )

        return self.ladder.refine(f"the rate of neuron {neuron} over time", measure)

    def _grid(self, neuron: int, stage: int, steps: int, spacing: float | None) -> Grid:
        """Return a grid that covers the neuron's voltages now, and at both ends of the stage."""
        track = self.course.track(neuron, self.ladder.second)
        masses = sum(track.at(stage, k) for k in (0, steps, self.course.steps[stage]))
        return Grid.covering(Occupied(track.chain(stage), np.asarray(masses)), spacing)

    def _what(self, name: str, neurons: tuple[int, ...], step: int) -> str:
        return f"the {name} of neurons {neurons} at {step * self.ladder.engine.population.dt:g} ms"
