"""One neuron's first steps from a given voltage or from a lattice, followed without a mesh.

They ripple as those after a reset do (see `fine_chain`). Here the whole distribution is wanted, and
the input may change from step to step. So no mass is left to cells: each atom is a short interval,
which keeps the variance of those that were merged into it.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ... import tuning
from ..._resources import TooLargeError
from ...inputs.jumps import Maps
from ...inputs.laws import ROUND_OFF
from ...tuning import Fitted
from ..level import SHARP_STEPS
from ..voltage.chain import VoltageChain
from ..voltage.motion import Motion
from .lasting import LatticeChain
from .point_masses import DriftAndJumps, Points

# The most pairs of an atom and a jump in one step on level 0; further atoms are merged. Unmerged,
# each step multiplies the atoms by the number of jumps. With fewer pairs, they blur sooner.
FIRST_PAIRS: Fitted[float] = 6e4

_WAVES = np.linspace(0.0, 150.0, 3001)  # in units of one over the step's noise
_UNRESOLVED = _WAVES > 2.0


class Atoms(NamedTuple):
    """`points`, each spread evenly with one of `variances`, and the refractory mass by its age."""

    points: Points
    variances: np.ndarray
    held: np.ndarray

    @classmethod
    def at(cls, voltage: float, refractory: int) -> "Atoms":
        """Return a single atom, of a neuron with so many `refractory` steps."""
        return cls(Points(np.array([voltage]), np.ones(1)), np.zeros(1), np.zeros(refractory + 1))

    @classmethod
    def stationary(cls, chain: LatticeChain) -> "Atoms":
        """Return the atoms of the stationary distribution."""
        points = Points(chain.cells.voltages, np.maximum(chain.stationary[: chain.fired], 0.0))
        return cls(points, np.zeros(chain.fired), np.full(chain.dead_steps + 1, chain.rate))

    def on(self, chain: VoltageChain) -> np.ndarray:
        """Return the distribution over `chain`'s states."""
        voltages = (self.points.voltages + np.sqrt(self.variances) * [[-1.0], [1.0]]).ravel()
        voltages = np.minimum(voltages, chain.cells.edges[-1] - 2 * ROUND_OFF)
        free = chain.cells.gathered(voltages, np.tile(self.points.masses / 2, 2))[:-1]
        return np.append(free, self.held @ (chain.delay.ages * chain.delay.volumes))


def while_on_lattice(
    atoms: Atoms, motions: Iterable[Motion], to_the_end: bool, share: float = 1.0
) -> Iterator[Atoms]:
    """Yield the distribution after each step of `motions`, until a mesh can take over.

    Finer levels may go on for longer, so that error control sees what a lasting lattice would do.
    Where it should go `to_the_end`, it stops once that has become too much work. It keeps a `share`
    of the usual number of atoms.
    """
    spectrum, known, pairs = np.ones(len(_WAVES)), None, 0
    for step, motion in enumerate(motions, 1):
        if motion is not known:
            known, (fading, shrinking, noise) = motion, _blurring(motion)
            reach = _reach(motion)
        pairs += len(reach) * len(atoms.variances)
        if to_the_end and (pairs > tuning.MAX_FIRST_PAIRS or step > tuning.MAX_FIRST_STEPS):
            return
        if pairs > tuning.MAX_FIRST_PAIRS:
            raise TooLargeError(
                "Following the first steps from the start any more finely would take too long. "
                "Take a looser tol."
            )
        atoms = _stepped(atoms, motion, reach, share)
        yield atoms
        if to_the_end:
            continue
        # The magnitude of the free voltage's characteristic function, which a lattice keeps high.
        spectrum = np.interp(_WAVES * shrinking, _WAVES, spectrum) * fading
        ripple = np.max(spectrum[_UNRESOLVED] / _WAVES[_UNRESOLVED])
        longest = SHARP_STEPS * 2**motion.level.number * (1 if noise else 200)
        if ripple < tuning.NEGLIGIBLE_SHARE * motion.level.accuracy or step >= longest:
            return


def _blurring(motion: Motion) -> tuple[np.ndarray, float, float]:
    """Return a step's factor on each of `_WAVES`, its factor on distances, and its noise (mV)."""
    (shifts, totals), masses = motion.law.points.T, motion.law.masses
    noise = float(np.sqrt((shifts - shifts @ masses) ** 2 @ masses))
    likely = masses > 1e-7
    fading = np.abs(np.exp(np.outer(1j * _WAVES / (noise or 1.0), shifts[likely])) @ masses[likely])
    ends = np.array([motion.lowest, motion.model.v_reset, motion.model.v_th])
    ends = np.unique(np.append(ends, ends[1:].mean()))
    slope = np.min(np.diff(motion.flow(motion.lowest)(ends)) / np.diff(ends))
    return fading, float(slope * (np.exp(-totals) @ masses)), noise


def _reach(motion: Motion) -> np.ndarray:
    """Return how far each jump stands for its surroundings (mV), if the law is a quadrature."""
    (shifts, totals), masses = motion.law.points.T, motion.law.masses
    reach, order = np.zeros(len(masses)), np.argsort(shifts)
    if len(masses) > motion.level.atoms / 2 and not totals.any():
        padded = np.pad(masses[order], 1)
        is_peak = masses[order] > 5 * np.maximum(padded[:-2], padded[2:])
        reach[order] = np.where(is_peak, 0.0, np.gradient(shifts[order]) / 2)
    return reach


def _stepped(atoms: Atoms, motion: Motion, reach: np.ndarray, share: float) -> Atoms:
    model, law, v_th = motion.model, motion.law, motion.model.v_th
    jumps = DriftAndJumps(motion.flow(motion.lowest), Maps.of(law.points, v_th), law.masses)
    voltages, masses = map(np.append, atoms.points, (model.v_reset, atoms.held[-1]))
    half, reach = np.append(np.sqrt(3 * atoms.variances), 0.0), np.tile(reach, len(masses))
    (low, masses), (high, _) = (jumps.forward(Points(voltages + x, masses)) for x in (-half, half))
    below = (v_th + reach - ROUND_OFF - low) / np.maximum(high - low + 2 * reach, 1e-14)
    below = np.clip(below, 0.0, 1.0)
    held = np.append(masses @ (1 - below), atoms.held[:-1])
    kept = (masses := masses * below) > 1e-18
    low, high = (np.clip(end[kept], motion.lowest, v_th) for end in (low, high))
    points, variances = Points((low + high) / 2, masses[kept]), (high - low) ** 2 / 12
    most = int(share * FIRST_PAIRS * 1.4**motion.level.number / min(len(law.masses), 150))
    if len(variances) <= most:
        return Atoms(points, variances, held)
    merged = points.merged(labels := _bins(v_th - points.voltages, most))
    variances = variances + (points.voltages - merged.voltages[labels]) ** 2
    return Atoms(merged, np.bincount(labels, points.masses * variances) / merged.masses, held)


def _bins(depths: np.ndarray, most: int) -> np.ndarray:
    """Label `depths` by at most `most` bins, which are narrowest just below threshold."""
    places = np.log1p(depths / (0.1 * depths.max() + 1e-9)) / np.log(11.001)
    bins = (places * 32 * most).astype(np.intp)
    filled = np.bincount(bins, minlength=32 * most) > 0
    while np.count_nonzero(filled) > most:
        filled, bins = filled[::2] | filled[1::2], bins >> 1
    return (np.cumsum(filled) - 1)[bins]
