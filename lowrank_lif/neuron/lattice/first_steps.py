"""One neuron's first steps from a given voltage, followed without a mesh.

Jumps of fixed size keep the voltage on a comb, until the leak has blurred it. While its teeth pass
the threshold the rate ripples by several per cent. Cells wider than the teeth miss that on every
rung alike, so no comparison of meshes would show it.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._resources import TooLargeError
from ..voltage.cells import ROUND_OFF
from ..voltage.chain import NeuronChain
from ..voltage.motion import Motion

_WAVES = np.linspace(0.0, 150.0, 3001)  # in units of one over the step's noise
_UNRESOLVED = _WAVES > 2.0
_PAIRS_A_STEP = 6e4  # of an atom and a jump
_MAX_PAIRS = 8e7
_STEPS = 50
_NEGLIGIBLE = 1e-18


class Atoms(NamedTuple):
    """Masses, each spread evenly with some variance, and those held at each age since a spike."""

    masses: np.ndarray
    voltages: np.ndarray
    variances: np.ndarray
    held: np.ndarray

    def on(self, chain: NeuronChain) -> np.ndarray:
        """Return the distribution over `chain`'s states."""
        points = self.voltages + np.sqrt(self.variances) * [[-1.0], [1.0]]
        top = chain.cells.edges[-1] - 2 * ROUND_OFF
        free = chain.cells.gathered(np.minimum(points.ravel(), top), np.tile(self.masses / 2, 2))[
            :-1
        ]
        return np.append(free, self.held @ (chain.delay.ages * chain.delay.volumes))


def while_on_lattice(voltage: float, refractory: int, motions: Iterable[Motion]) -> Iterator[Atoms]:
    """Yield the distribution after each step of `motions`, until a mesh can take over.

    Finer rungs may go on for longer, so that the ladder sees what a comb that lasts would do.
    """
    atoms = Atoms(np.ones(1), np.array([voltage]), np.zeros(1), np.zeros(refractory + 1))
    lattice, known, pairs = np.ones(len(_WAVES)), None, 0
    for step, motion in enumerate(motions, 1):
        if motion is not known:
            known, (fading, shrinking, noise) = motion, _blurring(motion)
            reach = _reach(motion)
        if (pairs := pairs + len(reach) * len(atoms.masses)) > _MAX_PAIRS:
            raise TooLargeError(
                "Following the first steps from the start any more finely would take too long. "
                "Take a looser tol."
            )
        atoms = _stepped(atoms, motion, reach)
        yield atoms
        # The magnitude of the free voltage's characteristic function, which a comb keeps high.
        lattice = np.interp(_WAVES * shrinking, _WAVES, lattice) * fading
        ripple = np.max(lattice[_UNRESOLVED] / _WAVES[_UNRESOLVED])
        longest = _STEPS * 2**motion.level.number * (1 if noise else 200)
        if ripple < 0.1 * motion.level.accuracy or step >= longest:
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
    """Return how far each jump stands for its surroundings (mV), if the law is but a table."""
    (shifts, totals), masses = motion.law.points.T, motion.law.masses
    reach, order = np.zeros(len(masses)), np.argsort(shifts)
    if len(masses) > motion.level.atoms / 2 and not totals.any():
        padded = np.pad(masses[order], 1)
        is_tooth = masses[order] > 5 * np.maximum(padded[:-2], padded[2:])
        reach[order] = np.where(is_tooth, 0.0, np.gradient(shifts[order]) / 2)
    return reach[:, None]


def _stepped(atoms: Atoms, motion: Motion, reach: np.ndarray) -> Atoms:
    model, flow = motion.model, motion.flow(motion.lowest)
    (shifts, totals), probabilities = motion.law.points.T[:, :, None], motion.law.masses[:, None]
    masses, voltages = np.append(atoms.masses, atoms.held[-1]), atoms.voltages
    half = np.append(np.sqrt(3 * atoms.variances), 0.0)
    voltages = np.append(voltages, model.v_reset)
    low, high = (
        np.exp(-totals) * (flow(voltages + side * half) - model.v_th) + shifts for side in (-1, 1)
    )
    masses = probabilities * masses
    below = np.clip((reach - ROUND_OFF - low) / np.maximum(high - low + 2 * reach, 1e-14), 0.0, 1.0)
    held = np.append(np.vdot(masses, 1 - below), atoms.held[:-1])
    masses *= below
    kept = masses > _NEGLIGIBLE
    low, high = (np.clip(end[kept], motion.lowest - model.v_th, 0.0) for end in (low, high))
    most = int(_PAIRS_A_STEP * 1.4**motion.level.number / min(len(probabilities), 150))
    masses, depths, variances = _merged(
        masses[kept], -(low + high) / 2, (high - low) ** 2 / 12, most
    )
    return Atoms(masses, model.v_th - depths, variances, held)


def _merged(
    masses: np.ndarray, depths: np.ndarray, variances: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge close atoms, keeping mean and variance, until at most `most` are left."""
    if len(masses) <= most:
        return masses, depths, variances
    # The bins are narrowest below the threshold, where the teeth matter.
    places = np.log1p(depths / (0.1 * depths.max() + 1e-9)) / np.log(11.001)
    bins = (places * 32 * most).astype(np.intp)
    filled = np.bincount(bins, minlength=32 * most) > 0
    while np.count_nonzero(filled) > most:
        filled, bins = filled[::2] | filled[1::2], bins >> 1
    labels = (np.cumsum(filled) - 1)[bins]
    total = np.bincount(labels, masses)
    means = np.bincount(labels, masses * depths) / total
    spreads = np.bincount(labels, masses * (variances + (depths - means[labels]) ** 2)) / total
    return total, means, spreads
