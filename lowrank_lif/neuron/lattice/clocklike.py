"""A neuron whose intervals jitter by less than a step.

Its voltages stay far closer together than any cell is wide, so that all meshes put some of its
spikes into the wrong step. Its intervals are therefore found without cells. They are independent,
and so make a chain of their own, which has the stationary statistics of that neuron's own spikes.
"""

from functools import lru_cache
from itertools import repeat

import numpy as np

from ... import tuning
from ..._resources import TooLargeError
from ...inputs.interpolation import JumpNodes
from ...inputs.jumps import StepInput
from ...inputs.streams import Stream
from ...model.neurons import late_release, refractory_steps
from ..level import SHARP_STEPS, UNIFORM_SHARE
from ..matrix_chain import MatrixChain
from ..transition_table import Entries
from ..voltage.motion import Motion
from .diagnosis import diagnose
from .first_steps import Atoms, while_on_lattice


def clocklike_intervals(motion: Motion) -> np.ndarray | None:
    """Return the probability of an interval of 1, 2, … steps; None for any other neuron."""
    if not (motion.neuron.streams and diagnose(motion).is_clocklike):
        return None
    if (found := _followed(motion)) is None:
        raise TooLargeError(
            f"The intervals of {motion.model._as_stated()!r} jitter by less than a step, and are "
            f"too long to follow: the limit is {tuning.MAX_FIRST_STEPS} steps, and fewer at a "
            "tight tol. Take a larger dt."
        )
    return found


@lru_cache(maxsize=tuning.CACHED_ITEMS)
def _followed(motion: Motion) -> np.ndarray | None:
    """Follow atoms from the reset until all have fired; None if that is too much work."""
    model, traits, late = motion.model, diagnose(motion), late_release(motion.model, motion.dt)
    # So long a refractory period keeps what has fired from coming back.
    start = Atoms.at(model.v_reset, tuning.MAX_FIRST_STEPS)
    # Over a long way the voltages become Gaussian, for which fewer atoms will do.
    steps = np.clip(traits.gap / traits.least_rise, SHARP_STEPS, tuning.MAX_FIRST_STEPS)
    share = float(np.sqrt(SHARP_STEPS / steps))
    found = [0.0] * refractory_steps(model, motion.dt)
    for atoms in while_on_lattice(start, repeat(motion), to_the_end=True, share=share):
        found.append(atoms.held[0])
        if atoms.points.masses.sum() < tuning.SILENT:
            return np.trim_zeros(np.convolve(found, [1 - late, late]), "b") / np.sum(found)
    return None


class AgeChain(MatrixChain):
    """A chain whose state is the number of steps since the last spike, whatever the input."""

    def __init__(self, motion: Motion, intervals: np.ndarray) -> None:
        no_input = StepInput.of((), 0.0, 1)
        super().__init__(motion.neuron, motion.level, no_input, len(intervals), [0])
        self._hazard = intervals / np.cumsum(intervals[::-1])[::-1]

    def entries(self, jumps: np.ndarray) -> list[Entries]:
        ages, values = np.arange(self.size), np.array([self._hazard, 1 - self._hazard])
        return [Entries(np.array(0), np.array([0 * ages, (ages + 1) % self.size]), ages, values)]

    def under(self, streams: tuple[Stream, ...]) -> MatrixChain:
        raise ValueError("Intervals tell nothing of other input.")

    def interpolation(self) -> JumpNodes:
        return self.nodes(exact=True)

    def spread_out(self, masses: np.ndarray, lasting: bool) -> np.ndarray:
        return np.abs(masses) + UNIFORM_SHARE / self.size

    @property
    def time_constant(self) -> float:
        return self.size
