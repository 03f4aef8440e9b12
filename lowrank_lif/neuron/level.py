"""Refinement levels: how finely everything is resolved, from one number."""

from math import log
from typing import NamedTuple

from .. import tuning
from ..inputs.jumps import ATOMS
from ..tuning import Fitted

# The factor from level to level on the atoms of the input's law and on the states of a refractory
# period. It matches the growth of the cells, so that no one of the three is left behind.
SIZE_GROWTH: Fitted[float] = 1.3
# The factor on the atoms of a law that meets a discontinuity from a single point, as from the reset
# or in a `MarkovNeuron`. The error of a quadrature is then of first order, and not of second.
POINT_ATOMS: Fitted[int] = 12
# The states for a refractory period on level 0, and the fewest on any. With fewer, the spikes
# of a regular neuron are blurred in time, and its chain must be built twice to find that out.
DELAY_STATES: Fitted[int] = 19
# The standard deviations by which a voltage may outrun its mean, which leaves a probability of
# 3e-7. With fewer, a lattice that rarely gets to threshold is taken for one that never does.
REACH: Fitted[float] = 5.0
# The relative error that the pilot aims at: the rough solution that sets the ranges of a neuron
# with further variables. It is repeated until they fit, so it must be far cheaper than any level.
# On coarser cells, ripples outweigh the spikes of a quiet neuron, and the ranges come out wrong.
PILOT_ACCURACY: Fitted[float] = 2e-2
# The share of a uniform distribution in the one by which errors are weighed. Without it, a state
# that a neuron hardly visits would get an unbounded weight, and its round-off would fill the basis.
UNIFORM_SHARE: Fitted[float] = 1e-3
# The steps after a spike, an arrival or a start from one voltage that are followed without a basis
# or on finer states. With fewer, the sharp peak of a covariance or a rate is left to states that
# blur it.
SHARP_STEPS: Fitted[int] = 48


class Detail(NamedTuple):
    """What a neuron's states must resolve beside its rate, as a statistic's needs imply.

    Attributes
    ----------
    widest
        A cap on the cells' width (mV, before `Level.cell_scale`), for a density. If it is infinite,
        the cells still follow the density's shape; with None, they serve only the usual spikes.
    from_reset
        Whether the cells must hold even a faint lattice of voltages that starts at the reset. It is
        False only where that is known to cancel.
    power
        The highest power of the voltage that is averaged. It weighs the tails, which the range
        and the cells must then serve.
    by_age
        Whether the states may be the steps since the last spike, in place of voltages. That serves
        a clocklike neuron of which only its own spikes are read.
    """

    widest: float | None = None
    from_reset: bool = True
    power: int = 0
    by_age: bool = False


class Level(NamedTuple):
    """One in a sequence of ever finer chains of a neuron.

    Attributes
    ----------
    accuracy
        The relative error that its mesh aims at. Every numerical choice of the chain tightens with
        it, so that the difference between two levels sees them all.
    coarser
        The level below, if any.
    detail
        What every level of the sequence resolves.
    widenings
        How often the ranges of the variables were found too short, and widened.
    """

    accuracy: float
    coarser: "Level | None" = None
    detail: Detail = Detail()
    widenings: int = 0

    @property
    def first(self) -> "Level":
        """The coarsest level of its sequence."""
        return self.coarser.first if self.coarser else self

    def finer(self) -> "Level":
        """Return the next level."""
        return self._replace(accuracy=self.accuracy / tuning.LEVEL_GAIN, coarser=self)

    def wider(self) -> "Level":
        """Return this level with longer ranges."""
        return self._replace(widenings=self.widenings + 1)

    def with_detail(self, detail: Detail) -> "Level":
        """Return this level in the sequence that resolves `detail`."""
        coarser = self.coarser and self.coarser.with_detail(detail)
        return self._replace(coarser=coarser, detail=detail)

    @property
    def tail(self) -> float:
        """The relative error that the ranges of the variables aim at.

        Tails fall fast, so a widening is cheap, and gains as much as two levels.
        """
        return self.accuracy / tuning.LEVEL_GAIN ** (2 * self.widenings)

    @property
    def number(self) -> float:
        """Levels above level 0, which aims at 1e-3. It need not be whole or positive."""
        return log(1e-3 / self.accuracy, tuning.LEVEL_GAIN)

    @property
    def cell_scale(self) -> float:
        """A factor on the width of every cell."""
        return float(tuning.CELL_SHRINKAGE**self.number)

    @property
    def atoms(self) -> int:
        """Values that a one-dimensional law of jumps may keep."""
        return int(min(ATOMS * SIZE_GROWTH**self.number, tuning.MAX_ATOMS))

    @property
    def delay_states(self) -> int:
        """States that may stand for a refractory period."""
        return int(DELAY_STATES * SIZE_GROWTH ** max(self.number, 0))
