"""How finely each part of a computation is resolved."""

from collections.abc import Sequence
from typing import NamedTuple

from .. import tuning
from .._refinement import Part
from ..neuron.level import Detail, Level


class Resolution(NamedTuple):
    """An aim for each part of the error budget. A finer mesh also has longer ranges.

    Attributes
    ----------
    level
        The aims of each neuron's mesh and of its ranges.
    basis
        The relative error that the bases aim at.
    solver
        The same for the joint operator and its solvers.
    meshes
        Pairs of a neuron and a level. These neurons stay on that level, whatever `level` is.
    coarser
        The resolution that this one refines, whose solution is the start for its own.
    basis_leap
        How many refinements of the basis the next one makes at once.
    """

    level: Level
    basis: float
    solver: float
    meshes: tuple[tuple[int, Level], ...] = ()
    coarser: "Resolution | None" = None
    basis_leap: int = 1

    @classmethod
    def of(cls, aim: float) -> "Resolution":
        """Return the one in which every part has this `aim`."""
        return cls(Level(aim), aim, aim)

    def levels(self, neurons: Sequence[int]) -> tuple[Level, ...]:
        """Return the level of each of `neurons`."""
        fixed = dict(self.meshes)
        return tuple(fixed.get(neuron, self.level) for neuron in neurons)

    def aim(self, part: Part) -> float:
        """Return the relative error that `part` aims at."""
        aims = {"ranges": self.level.tail, "basis": self.basis, "solver": self.solver}
        return aims.get(part, self.level.accuracy)

    def finer(self, *parts: Part) -> "Resolution":
        """Return it with one after another of `parts` refined."""
        if not parts:
            return self
        part, gain, found = parts[0], tuning.LEVEL_GAIN, self._replace(coarser=self)
        if part == "basis":
            found = found._replace(basis=self.basis / gain**self.basis_leap, basis_leap=1)
        elif part == "solver":
            found = found._replace(solver=self.solver / gain)
        elif part == "mesh":
            found = found._replace(level=self.level.finer())
        else:
            found = found._replace(level=self.level.wider())
        return found.finer(*parts[1:])

    def rougher(self, part: Part) -> "Resolution":
        """Return it with a looser aim for `part`, and nothing to start from."""
        mesh, basis, solver = (
            tuning.LEVEL_GAIN if part == each else 1.0 for each in ("mesh", "basis", "solver")
        )
        level = self.level._replace(accuracy=mesh * self.level.accuracy, coarser=None)
        return Resolution(level, basis * self.basis, solver * self.solver, self.meshes)

    def with_detail(self, detail: Detail) -> "Resolution":
        """Return it, and all that it refines, with meshes that resolve `detail`."""
        if detail == self.level.detail:
            return self
        coarser = self.coarser and self.coarser.with_detail(detail)
        return self._replace(level=self.level.with_detail(detail), coarser=coarser)
