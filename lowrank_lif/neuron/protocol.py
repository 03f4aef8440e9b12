"""What the folders above `neuron` ask of every neuron.

A `Discretisation` gives one neuron's finite Markov chain at each refinement level. A chain supplies
its transition operator, and the states in which it has just fired. The operator comes in one of two
forms: a matrix for each summed input (`MatrixChain`), or for several variables, factors
(`KroneckerChain`). Everything else has a default, which a neuron may make more exact.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy.sparse import csr_array

from .. import tuning
from .._memo import Memo
from ..inputs.jumps import Routes
from ..inputs.streams import Stream
from ..inputs.wiring import DrivenNeuron
from ..tensor.solvers.large_chain import LargePowers
from ..tensor.solvers.marginal_chain import Powers
from ..tuning import Fitted
from .chain_view import Chain
from .level import SHARP_STEPS, Level
from .orbits import Orbits
from .transient import History, NeuronTransient

# The extra drive (mV) by which a transition matrix is differentiated. It moves the voltage by far
# less than any cell in a step. A much smaller one would magnify the error of the flow's table.
DRIVE_DIFFERENCE: Fitted[float] = 0.02


class Smoothness(IntEnum):
    """How regularly a neuron's results converge from level to level."""

    SMOOTH = 0
    STEPPED = 1  # its distribution has marked steps
    ERRATIC = 2  # two levels can agree by luck


class Grid(NamedTuple):
    """`size` voltages, `spacing` mV apart, that end at `top`."""

    top: float
    spacing: float
    size: int

    @property
    def voltages(self) -> np.ndarray:
        """The grid's points, ascending."""
        return self.top - self.spacing * np.arange(self.size - 1, -1, -1)

    def up_to(self, top: float) -> "Grid":
        """Return one that reaches as far down, and ends at `top`."""
        return Grid(top, self.spacing, self.size + round((top - self.top) / self.spacing))


class Observable(Protocol):
    """The voltage or a further variable, as functions of a chain's n states."""

    values: np.ndarray  # (n,) mV
    is_free: np.ndarray  # (n,) 1 where it is not held at the reset, and 0 where it is

    def power(self, exponent: int, about: float) -> np.ndarray:
        """Return each state's mean of ``(V − about) ** exponent``, in shape (n,)."""

    def grid(self, masses: np.ndarray, spacing: float | None) -> Grid:
        """Return a grid that covers the distribution `masses`."""

    def smoothed(self, grid: Grid, cumulative: bool) -> np.ndarray:
        """Return each state's density or distribution function, in shape (grid.size, n)."""


class Voltage(Observable, Protocol):
    """The voltage, which users can also move."""

    @property
    def ends(self) -> np.ndarray:
        """(n,) True on the states that hold back what would leave the range."""

    def above(self, voltage: float) -> np.ndarray:
        """Return the share of each state that lies above `voltage`, in shape (n,)."""

    def moved(self, change: Callable[[np.ndarray], np.ndarray]) -> csr_array:
        """Return the matrix (n, n) of a `change` that never falls; see `Chain.moved`."""


class NeuronChain(ABC):
    """One neuron's Markov chain under its whole input, on n = `size` states.

    A distribution is a column of probabilities. The neuron fires in a step that ends in one of the
    states `spiking`, so that a spike is a function of the state.
    """

    #: Steps after a spike in which there can be no other.
    dead_steps = 0
    #: Whether its states are the model's own, and not an approximation that a level chooses.
    is_exact = False
    #: The transition (n, n), averaged over the input: a dense or sparse matrix, or `FactoredStep`.
    mean: Any

    def __init__(
        self, neuron: DrivenNeuron, level: Level, size: int, spiking: Sequence[int] | np.ndarray
    ) -> None:
        self.neuron, self.level, self.size, self.spiking = neuron, level, size, np.array(spiking)
        #: Values to keep of the law of a part of its input.
        self.atoms, self._receiving = level.atoms, Memo(tuning.CACHED_ITEMS)

    @property
    @abstractmethod
    def stationary(self) -> np.ndarray:
        """(n,) The stationary probability of each state."""

    @property
    @abstractmethod
    def time_constant(self) -> float:
        """About the steps in which it forgets its past."""

    @cached_property
    def rate_excess(self) -> float:
        """The share by which the states inflate `rate`, where no comparison of levels shows it."""
        return 0.0

    @cached_property
    def timing_error(self) -> float:
        """The relative error from spikes that its states put into the wrong step, on all levels."""
        return 0.0

    @property
    def rate_noise(self) -> float:
        """A relative error of `rate` that levels may share by luck, and that has no correction."""
        return 0.0

    @property
    def shared_noise(self) -> float:
        """An error like `rate_noise`, in its joint statistics with other neurons."""
        return 0.0

    @property
    def range_error(self) -> float:
        """The relative error of its results that the ends of its variables' ranges cause."""
        return 0.0

    @property
    def memory(self) -> float:
        """The steps over which an error of its transition adds up, beyond what `scaling` weighs."""
        return 1.0

    @abstractmethod
    def under(self, streams: tuple[Stream, ...]) -> "NeuronChain":
        """Return the chain of other input on the same states, without any corrections."""

    def takes(self, stream: Stream) -> bool:
        """Tell whether it has the variable at which the events of `stream` arrive."""
        return True

    def driven(self, extra: float) -> "NeuronChain":
        """Return the chain of an `extra` drive (mV) on the same states, without any corrections."""
        raise ValueError(f"A {type(self.neuron.model).__name__} has no drive: name a source.")

    def drive_effect(self, masses: np.ndarray) -> np.ndarray:
        """Return the derivative (1/mV) of ``mean @ masses`` by its drive."""
        # Less drive could take the voltage below the mesh, which may end at its rest.
        driven = self.driven(DRIVE_DIFFERENCE)
        return (driven.mean @ masses - self.mean @ masses) / DRIVE_DIFFERENCE

    @abstractmethod
    def powers(self) -> Powers | LargePowers:
        """Return the powers of `mean`."""

    @abstractmethod
    def taboo(self) -> Powers | LargePowers:
        """Return the powers of the transition that drops all mass that has fired."""

    @abstractmethod
    def spread_out(self, masses: np.ndarray, lasting: bool) -> np.ndarray:
        """Return a positive distribution like `masses` (n,), by which to weigh errors.

        It is `lasting` if it is the stationary one, whose rarest states decide a low rate.
        """

    @property
    def signature(self) -> np.ndarray:
        """A vector that changes whenever its states change their meaning."""
        return self.spiking.astype(float)

    def routes(self, streams: tuple[Stream, ...], position: int) -> Routes:
        """Return the ports at which `streams` arrive. Its weight in each has this `position`."""
        return Routes(self.neuron.v_th)

    def transfer(self, source: Self) -> np.ndarray | csr_array:
        """Return the matrix (n, source.size) that takes over a distribution from another level."""
        return np.eye(self.size)

    @property
    def voltage(self) -> Voltage:
        """Its voltage, if it has one."""
        raise ValueError(f"A {type(self.neuron.model).__name__} has no voltage.")

    def observable(self, variable: str) -> Observable:
        """Return the "voltage", or another of its variables by its name."""
        if variable != "voltage":
            raise ValueError(f"It has no variable={variable!r}, but only its voltage.")
        return self.voltage

    def view(self) -> Chain:
        """Return it as users see it."""
        return Chain(self)

    @property
    def step_cost(self) -> int:
        """About the products for each state that one step of a distribution takes."""
        return self.size

    @property
    def renews(self) -> bool:
        """Whether every spike leaves it in the same state, which makes intervals independent."""
        return len(self.spiking) == 1

    @cached_property
    def spike(self) -> np.ndarray:
        """(n,) 1 on the states `spiking`, and 0 elsewhere."""
        return np.bincount(self.spiking, minlength=self.size).astype(float)

    @property
    def rate(self) -> float:
        """The stationary probability of a spike in one step."""
        return float(self.stationary[self.spiking].sum()) if self.neuron.model._fires else 0.0

    def released(self) -> np.ndarray:
        """(n,) The distribution after the first step that follows a spike's `dead_steps`."""
        found = self.spike * self.stationary / self.rate
        for _ in range(self.dead_steps + 1):
            found = self.mean @ found
        return found

    def first_passage(self, count: int) -> np.ndarray:
        """Return the probability of the next spike in each of `count` steps after `dead_steps`."""
        return self.taboo().sequence(self.spike, self.released()[None], count)[0]

    def outlasting(self, share: float, limit: int) -> int:
        """Return for how many steps after `dead_steps` more than a `share` has not fired again.

        The result is below `limit`.
        """
        return self.taboo().outlasting(self.released(), share, limit)

    def receiving(self, arrivals: tuple[Stream, ...]) -> "NeuronChain":
        """Return the chain of a step in which its synapses bring just these `arrivals`."""
        streams, count = self.neuron.streams, len(self.neuron.synaptic)
        own = streams[: len(streams) - count] + arrivals
        return self._receiving(arrivals, lambda: self.under(own))

    def next_firing(self) -> np.ndarray:
        """Return each state's probability of a spike 0, 1, … a few steps later: (steps, n)."""
        rows = [self.spike]
        for _ in range(SHARP_STEPS):
            rows.append(rows[-1] @ self.mean)
        return np.array(rows)

    def arrival_effect(self, arrivals: tuple[Stream, ...]) -> np.ndarray:
        """Return what `arrivals` add to `next_firing`, for each state before their step."""
        rows = self.next_firing()
        return rows @ self.receiving(arrivals).mean - rows @ self.mean

    def refined_firing(self, count: int) -> np.ndarray:
        """Return each state's probability of a spike 0, 1, … steps later, in shape (steps, n).

        It has `count` rows at most, and only those that it knows better than powers of `mean` do.
        """
        return np.zeros((0, self.size))


class Discretisation(ABC):
    """One neuron with its input, as a chain at each level."""

    _like: "Discretisation | None" = None
    _neuron: DrivenNeuron

    @property
    def fires(self) -> bool:
        """False if its threshold is out of reach, so that its voltage's range ends below that."""
        return bool(self._neuron.model._fires)

    def orbits(self, level: Level) -> Orbits | None:
        """Return its intervals, if it fires without any input. They are known better than cells."""
        return None

    @abstractmethod
    def check(self, level: Level) -> None:
        """Raise a `ValueError` if it plainly has no stationary state."""

    @abstractmethod
    def smoothness(self, level: Level) -> Smoothness:
        """Return how its results will converge from `level` on."""

    def ripples_cancel(self, level: Level) -> bool:
        """Tell whether a faint lattice from the reset cancels in a moment with other neurons."""
        return False

    def is_clocklike(self, level: Level) -> bool:
        """Tell whether a chain of the steps since its last spike is better than its usual one."""
        return False

    @property
    def ripple_width(self) -> float | None:
        """The widest cells (mV) that follow it step by step from a spike, if the usual do not."""
        return None

    @abstractmethod
    def chain(self, level: Level) -> NeuronChain:
        """Return its chain, the same object on each call."""

    def hold(self, like: "Discretisation") -> None:
        """Keep the states of a neuron `like` it, so that results are smooth in the parameters."""
        if type(like) is type(self):
            self._like = like

    @abstractmethod
    def transient(self, history: History, level: Level) -> NeuronTransient:
        """Return its way through a `history` that starts with its own input."""
