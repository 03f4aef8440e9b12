"""Refinement levels: how finely everything is resolved, from one number."""

from math import log
from typing import NamedTuple

from .. import tuning
from ..inputs.jumps import ATOMS
from ..tuning import Fitted

# Times as many atoms for that derivative, where sparse input has drawn amplitudes.
DERIVATIVE_ATOMS: Fitted[int] = 8
# Values that it keeps along one axis; the growth of that from level to level; and the most.
SIZE_GROWTH: Fitted[float] = 1.3
# Times as many for each further axis, and for the step from a single point.
POINT_ATOMS: Fitted[int] = 12
# States for a refractory period, their growth by level, and the most for sharp intervals.
DELAY_STATES: Fitted[int] = 15
DELAY_GROWTH: Fitted[float] = 1.5
# Standard deviations by which atoms may outrun their mean: a probability of 3e-7.
REACH: Fitted[float] = 5.0
# Where ripples cancel, as between two neurons, a lattice counts from a probability of so many aims.
FAINT_LATTICE: Fitted[float] = 100.0
# The aim of the rough solution that sets the ranges of the cells, and how often it may be repeated.
PILOT_ACCURACY: Fitted[float] = 2e-2
# States that a neuron alone hardly visits can still matter in a volley: their share of the weight.
UNIFORM_SHARE: Fitted[float] = 1e-3
# The steps after a spike or an arrival whose sharp features are taken from the unreduced neuron.
SHARP_STEPS: Fitted[int] = 48


class Detail(NamedTuple):
    """What a neuron's states must resolve beside its rate, as a statistic's needs imply.

    Attributes
    ----------
    widest
        A cap on the cells' width (mV, before `Level.cell_scale`), for a density.
    from_reset
        Whether the neuron is followed from one of its spikes to the next. If not, a faint lattice
        of voltages that starts at the reset cancels, and needs no cells.
    more_atoms
        Whether the slope of a function is taken at an atom of the voltage, which needs a finer
        law of the input.
    power
        The highest power of the voltage that is averaged. It weighs the tails, which the range
        and the cells must then serve.
    """

    widest: float | None = None
    from_reset: bool = True
    more_atoms: bool = False
    power: int = 0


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
    def faintness(self) -> float:
        """How many times likelier than otherwise an atom from the reset must be to count."""
        return 1.0 if self.detail.from_reset else FAINT_LATTICE

    @property
    def cell_scale(self) -> float:
        """A factor on the width of every cell."""
        return float(tuning.CELL_SHRINKAGE**self.number)

    @property
    def atoms(self) -> int:
        """Values that a one-dimensional law of jumps may keep."""
        usual = int(min(ATOMS * SIZE_GROWTH**self.number, tuning.MAX_ATOMS))
        return usual * (DERIVATIVE_ATOMS if self.detail.more_atoms else 1)

    @property
    def delay_states(self) -> int:
        """States that may stand for a refractory period."""
        return max(int(DELAY_STATES * DELAY_GROWTH**self.number), 10)
