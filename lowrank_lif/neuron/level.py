"""Refinement levels: how finely everything is resolved, from one number."""

from math import log
from typing import NamedTuple

from .. import tuning


class Level(NamedTuple):
    """One in a sequence of ever finer discretisations.

    `accuracy` is the relative error that it aims at. Every numerical choice tightens with it, so
    that the difference between two levels sees them all. `coarser` is the level below, if any.
    `widest` caps the cells' width (mV, before `cell_scale`), for results that look at the density.
    Results that never follow a neuron `from_reset` do not see a faint lattice that starts there.
    Those that need the slope of a function at an atom of the voltage take `more_atoms` of input.
    A moment of the voltage weighs its tails by a `power`, which the range and the cells must serve.
    """

    accuracy: float
    coarser: "Level | None" = None
    widest: float | None = None
    from_reset: bool = True
    more_atoms: bool = False
    power: int = 0

    def finer(self) -> "Level":
        """Return the next level."""
        return Level(self.accuracy / tuning.LEVEL_GAIN, self, *self[2:])

    def narrowed(self, widest: float) -> "Level":
        """Return this level in the sequence that has the cap `widest`."""
        return Level(self.accuracy, self.coarser and self.coarser.narrowed(widest), widest)

    def for_moments(self, power: int) -> "Level":
        """Return this level in the sequence for voltage moments up to that `power`."""
        return self._replace(coarser=self.coarser and self.coarser.for_moments(power), power=power)

    @property
    def number(self) -> float:
        """Levels above level 0, which aims at 1e-3. It need not be whole or positive."""
        return log(1e-3 / self.accuracy, tuning.LEVEL_GAIN)

    @property
    def below(self) -> "list[Level]":
        """The coarser levels, from the first on."""
        return [*self.coarser.below, self.coarser] if self.coarser else []

    @property
    def lateness(self) -> int:
        """Levels past those that a rough start needs in any case. One `from_reset` has none."""
        return 0 if self.from_reset else max(len(self.below) + 1 - tuning.ROUGH_START.levels, 0)

    def lagging(self) -> "Level":
        """Return it with the aim that its mesh really meets, which falls slowly on late levels."""
        lag = (tuning.LEVEL_GAIN / tuning.LATE_GAIN) ** self.lateness
        return self._replace(accuracy=lag * self.accuracy)

    @property
    def faintness(self) -> float:
        """How many times likelier than otherwise an atom from the reset must be to count."""
        return 1.0 if self.from_reset else tuning.FAINT_LATTICE

    @property
    def cell_scale(self) -> float:
        """A factor on the width of every cell."""
        return float(tuning.CELL_SHRINKAGE**self.number)

    @property
    def atoms(self) -> int:
        """Values that a one-dimensional law of jumps may keep."""
        usual = int(min(tuning.ATOMS * tuning.SIZE_GROWTH**self.number, tuning.MAX_ATOMS))
        return usual * (tuning.DERIVATIVE_ATOMS if self.more_atoms else 1)

    @property
    def delay_states(self) -> int:
        """States that may stand for a refractory period."""
        return max(int(tuning.DELAY_STATES * tuning.DELAY_GROWTH**self.number), 10)
