"""How finely everything is resolved, from one number."""

from math import log
from typing import NamedTuple

_STEP = 4.0


class Level(NamedTuple):
    """One rung of the ladder of discretisations.

    `accuracy` is the relative error that the rung aims at. Every numerical choice tightens with it,
    so that the difference between two rungs sees them all. `coarser` is the rung below, if any.
    `widest` caps the cells' width (mV, before `cell_scale`), for results that look at the density.
    """

    accuracy: float
    coarser: "Level | None" = None
    widest: float | None = None

    def finer(self) -> "Level":
        """Return the next rung."""
        return Level(self.accuracy / _STEP, self, self.widest)

    def narrowed(self, widest: float) -> "Level":
        """Return this rung of the ladder that has the cap `widest`."""
        return Level(self.accuracy, self.coarser and self.coarser.narrowed(widest), widest)

    @property
    def number(self) -> float:
        """Rungs above the one that aims at 1e-3."""
        return log(1e-3 / self.accuracy, _STEP)

    @property
    def cell_scale(self) -> float:
        """A factor on the width of every cell."""
        return float(0.76**self.number)

    @property
    def atoms(self) -> int:
        """Values that a one-dimensional law of jumps may keep."""
        return int(min(300 * 1.3**self.number, 1500))

    @property
    def delay_states(self) -> int:
        """States that may stand for a refractory period."""
        return max(int(15 * 1.5**self.number), 10)
