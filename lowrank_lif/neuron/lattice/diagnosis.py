"""Whether a neuron's jumps keep its voltage on a lattice, and how far that gets from the reset.

Jumps of one size take the voltage from the reset to a lattice of points, until the leak has blurred
it. The input's characteristic function says how fast that happens, and Bennett's inequality how
soon the lattice can reach threshold.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ... import tuning
from ...inputs.laws import REAL_ATOM
from ...inputs.streams import ONCE, Stream, amplitudes, heavy_and_light
from ...tuning import Fitted
from ..level import REACH
from ..protocol import Smoothness
from ..voltage.motion import Motion
from ..voltage.rheobase import minimum

# The probability of the likeliest jump above which the density has marked discontinuities. Without
# the finer cells that this asks for, all levels blur the ripples in a covariance's first lags.
STEPPED_INPUT: Fitted[float] = 0.15
# The same for a neuron with synapses, where an arrival shifts fainter discontinuities to threshold.
# At 0.15, a covariance was off by 1.2e-3 in place of 3e-4. At 0, dense input took twice as long.
STEPPED_ON_ARRIVAL: Fitted[float] = 0.08
# The probability of the likeliest jump above which atoms and fronts outlast many steps. Results
# then converge erratically, and two levels alone can agree by luck.
SPARSE_INPUT: Fitted[float] = 0.5
# Jumps of two sizes may share a lattice that is up to so many times finer than one of them. With 1,
# the lattice of 0.4 mV that jumps of 0.8 and 1.2 mV make would not be found.
HARMONICS: Fitted[int] = 5
# Where ripples from the reset cancel, an atom or a lattice counts only from a probability of so
# many times the level's aim. At 1, sparse pairs took 1.7 times as long and gained nothing. At
# 1,000, some covariances had up to six times the error.
FAINT_LATTICE: Fitted[float] = 100.0

_POWERS = np.linspace(0.0, 1.0, 16)  # a lattice is tried at these powers of its longest life
_WHEN = (np.arange(8) - 3.5) / 8  # times within that life, as shares of it from its middle


class Lattice(NamedTuple):
    """Points `period` mV apart, which start at the reset and last about `life` steps."""

    period: float
    life: float


class LatticeDiagnosis:
    """Traits of a neuron's jumps. A jump is the summed input of one step, and lengths are in mV.

    Attributes
    ----------
    likeliest, eventful
        The probability of the likeliest jump, and that of all others together. A rare jump has
        many steps in which to happen, so it counts by its share of `eventful`.
    noise, jump, spacing
        The standard deviation of a jump, the size of a likely one, and the gap between likely ones.
    least_jump
        The smallest size that single events have again and again, or 0.
    gap, least_rise
        The distance from reset to threshold, and the least mean rise in a step between the two.
    leak
        The share by which two voltages draw together in a step.
    has_upswing
        Whether the drift at threshold is growing, and too strong for noise to turn a voltage back.
    is_static, is_clocklike
        Whether the voltage has no drift at all, and whether intervals jitter by less than a step.
    faintness
        The probability from which an atom from the reset counts, in units of the level's aim.
    lattice, periods
        A lattice that lasts until it nears threshold, or None; and its periods on the way, or 0.
    reach
        How far atoms may rise from the reset, before the leak has blurred them.
    fading
        The steps after which the ripples from an atom or a discontinuity no longer matter.
    atoms_arrive
        Whether atoms from the reset may last until they near threshold.
    ripples
        Whether the probability of firing has structure in time that cells would blur.
    """

    def __init__(self, motion: Motion) -> None:
        model, law, streams = motion.model, motion.law, motion.neuron.streams
        order = np.argsort(-law.masses)
        shifts, masses = law.points[order, 0], law.masses[order]
        self.likeliest = float(masses[0])
        self.eventful = max(1 - self.likeliest, 1e-12) if len(masses) > 1 else 1.0
        mean = masses @ shifts
        self.noise = float(np.sqrt(masses @ (shifts - mean) ** 2))
        self.jump = float(np.abs(shifts[:2]).max()) or 1.0
        is_likely = masses > REAL_ATOM * masses[:2].min()
        gaps = np.diff(np.sort(shifts[is_likely]))
        self.spacing = float(np.sort(gaps)[len(gaps) // 2]) if len(gaps) else np.inf

        self.gap = model.v_th - model.v_reset
        probes = model.v_reset + self.gap * np.arange(9) / 8
        flow = motion.flow(motion.lowest)
        drifts = flow(probes) - probes
        slopes = np.abs(np.diff(drifts)) * 8 / self.gap
        self.leak = float(np.sort(slopes)[3] + law.masses @ law.points[:, 1])
        self.drift_at_threshold = abs(float(drifts[-1]))
        # The flow stops just past threshold, and so hides how strong the drift is there.
        below, at_top = model._drift(probes[-2:]) * motion.dt / model.tau_m
        outruns_noise = 2 * at_top * self.gap > (REACH * self.noise) ** 2
        self.has_upswing = bool(outruns_noise and at_top > 1.1 * below)
        self.is_static = self.leak < 1e-9 and np.abs(drifts[[0, -1]]).max() < 1e-9
        self._rise = max(float(drifts[0] + mean), 0.0)
        _, slowest = minimum(lambda v: flow(v) - v, model.v_reset, model.v_th)
        self.least_rise = pace = float(slowest + mean)
        # A neuron whose intervals jitter by less than a step moves as one atom.
        on_arrival = self.noise * np.sqrt(self.gap / pace) if pace > 0 else np.inf
        self.is_clocklike = bool(on_arrival < pace)

        sizes, rates, recurring = _single_jumps(streams, model.v_th)
        self.least_jump = min(recurring, default=0.0)
        from_reset, accuracy = motion.level.detail.from_reset, motion.level.accuracy
        self.faintness = 1.0 if from_reset else FAINT_LATTICE
        # Both are −log of a probability: one that never matters, and one at which a lattice counts.
        negligible = -np.log(tuning.NEGLIGIBLE_SHARE * accuracy)
        unlikely = max(-np.log(self.faintness * accuracy), 0.0)
        if from_reset:
            # A lattice that the first three levels neglect is far below tol, and worth no cells.
            third = motion.level.first.finer().finer().accuracy
            unlikely = -np.log(tuning.NEGLIGIBLE_SHARE * max(accuracy, third))
        self.lattice = None if self.is_static else self._lattice(sizes, rates, recurring, unlikely)
        self.periods = (self.gap + 2 * self.noise) / self.lattice.period if self.lattice else 0.0
        lasting = max(self._blurred_after(self.spacing), self.lattice.life if self.lattice else 0.0)
        spread = self.noise * np.sqrt(lasting * unlikely / negligible)
        self.reach = lasting * self._rise + REACH * spread
        self.fading = int(max(lasting, negligible / self.eventful)) + 1
        self.is_sparse = self.likeliest > SPARSE_INPUT
        self.atoms_arrive = self.is_sparse or self.reach > self.gap or self.is_clocklike
        is_stepped = self.likeliest > STEPPED_INPUT
        self.smoothness = Smoothness.ERRATIC if self.atoms_arrive else Smoothness(is_stepped)
        is_discrete = bool(recurring or not streams)
        shows_on_arrival = bool(motion.neuron.synaptic) and self.likeliest > STEPPED_ON_ARRIVAL
        is_rough = bool(self.smoothness or shows_on_arrival)
        self.ripples = self.is_clocklike or (is_discrete and is_rough)

    def _lattice(
        self, sizes: np.ndarray, rates: np.ndarray, recurring: list[float], unlikely: float
    ) -> Lattice | None:
        """Return the first lattice whose ripples at threshold may exceed exp(−`unlikely`).

        Their size is the probability of getting there in some number of steps, times the modulus
        of the voltage's characteristic function at the lattice's wave number after those steps.
        """
        harmonics = np.arange(1, HARMONICS + 1)
        for size in sorted(set(recurring)):
            periods = size / harmonics
            steps = 2 * max(self._blurred_after(size), 5 / self.eventful) ** _POWERS
            # A jump's phase on the lattice drifts with the leak, by its time from the middle step.
            stretch = np.exp(np.minimum(self.leak * np.outer(np.sqrt(steps**2 - 1), _WHEN), 30.0))
            rarity = self._rarity(steps, max(recurring))
            if rarity.min() > unlikely:
                continue
            phases = np.multiply.outer(np.multiply.outer(2 * np.pi / periods, stretch), sizes)
            fading = steps * ((1 - np.cos(phases)).mean(axis=2) @ rates)
            # Points that are close, beside a step's noise, make only small ripples.
            faintness = (fading + rarity).min(axis=1)
            faintness += np.log(max(self.noise / size, 1.0) * harmonics)
            if faintness[best := np.argmin(faintness)] < unlikely:
                life = steps[fading[best] < unlikely].max(initial=2.0)
                return Lattice(float(periods[best]), float(life))
        return None

    def _rarity(self, steps: np.ndarray, jump: float) -> np.ndarray:
        """Return −log of the probability of reaching threshold in `steps`, by Bennett's bound."""
        events = steps * (self.noise / jump) ** 2 + 1e-12
        excess = np.maximum(self.gap - steps * self._rise, 0.0) / jump
        return (events + excess) * np.log1p(excess / events) - excess

    def _blurred_after(self, period: float) -> float:
        """In t steps, the leak turns the noise into a blur of ``leak · noise · t^1.5``."""
        return 1 + min(period / (self.leak * self.noise + 1e-12), 1e9) ** (2 / 3)


diagnose = lru_cache(maxsize=64)(LatticeDiagnosis)


def _single_jumps(
    streams: Sequence[Stream], v_th: float
) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """Return the sizes of single events at threshold, their rates, and the sizes that recur."""
    sizes, rates, recurring = [np.zeros(0)], [np.zeros(0)], []
    streams = [x for x in streams if x.amplitude or x.events != ONCE]  # a constant is a drift
    heavy, _ = heavy_and_light([stream.events for stream in streams])
    for k, stream in enumerate(streams):
        values, shares = amplitudes(stream.amplitude, 100)
        force = 1.0 if stream.reversal is None else stream.reversal - v_th
        sizes.append(np.abs(stream.weights[0] * force * values))
        rates.append(stream.events * shares)
        if k in heavy and stream.events != ONCE:
            recurring += sizes[-1][(shares > STEPPED_INPUT) & (sizes[-1] > 1e-9)].tolist()
    return np.concatenate(sizes), np.concatenate(rates), recurring
