"""How grainy a neuron's input is: the atoms and combs that it makes, and how far they get."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...inputs.laws import Law
from ...inputs.streams import Stream, amplitudes, heavy_and_light
from ...model.neurons import NeuronModel
from ..voltage.flow import Flow

_SPARSE = 0.5  # the probability of one value of a step's input, above which atoms last
_STEPPED = 0.15  # that above which the solution has marked steps
_FADED = 6.0  # the logarithm of the factor by which a comb fades before it stops counting
_UNLIKELY = 10.5  # the same for its fading and the rarity of its arrival together
_HARMONICS = np.arange(1, 6)  # jumps of two sizes may share a finer lattice
_POWERS = np.linspace(0.0, 1.0, 16)  # of a comb's longest life: the ages at which it is tried
_WHEN = (np.arange(8) - 3.5) / 8  # times within those steps, from their middle


class Lattice(NamedTuple):
    """Teeth `period` mV apart, which start at the reset and last about `life` steps."""

    period: float
    life: float


class LatticeDiagnosis:
    """Traits of a neuron whose jumps have the `law` of `streams`. Lengths are in mV.

    Attributes
    ----------
    likeliest, eventful
        The chance of the likeliest jump, and of any other. A rare jump has many steps in which to
        happen, so it counts by its share of the latter.
    noise, jump, lattice
        The spread of a step's jumps, the size of a likely one, and the gap between likely ones.
    least_jump
        The smallest size that single events have again and again, or 0.
    gap, least_rise
        The way from reset to threshold, and the least mean rise in a step on it.
    leak
        The share by which two voltages draw together in a step.
    lasting, reach
        The steps until the leak has blurred the lattice, and how far it may rise from the reset.
    comb
        The finest comb that lasts until it nears threshold, or None.
    atoms_arrive
        Whether atoms from the reset may last until they near threshold.
    """

    def __init__(self, model: NeuronModel, flow: Flow, law: Law, streams: Sequence[Stream]) -> None:
        order = np.argsort(-law.masses)
        shifts, masses = law.points[order, 0], law.masses[order]
        self.likeliest = float(masses[0])
        self.eventful = max(1 - self.likeliest, 1e-12) if len(masses) > 1 else 1.0
        mean = masses @ shifts
        self.noise = float(np.sqrt(masses @ (shifts - mean) ** 2))
        self.jump = float(np.abs(shifts[:2]).max()) or 1.0
        gaps = np.diff(np.sort(shifts[:50][masses[:50] > 0.05 * masses[:2].min()]))
        self.spacing = float(np.sort(gaps)[len(gaps) // 2]) if len(gaps) else np.inf

        self.gap = model.v_th - model.v_reset
        probes = model.v_reset + self.gap * np.arange(9) / 8
        drifts = flow(probes) - probes
        slopes = np.abs(np.diff(drifts)) * 8 / self.gap
        self.leak = float(np.sort(slopes)[3] + law.masses @ law.points[:, 1])
        self.drift_at_threshold = abs(float(drifts[-1]))
        self.is_static = self.leak < 1e-9 and np.abs(drifts[[0, -1]]).max() < 1e-9
        self._rise = max(float(drifts[0] + mean), 0.0)
        self.least_rise = pace = float(min(drifts[0], drifts[-1]) + mean)
        # A neuron whose intervals jitter by less than a step moves as one atom.
        self.is_clocklike = bool(pace > 0 and self.noise * np.sqrt(self.gap / pace) < pace)

        self.lasting = self._blurred_after(self.spacing)
        self.reach = self._reach(self.lasting)
        sizes, rates, recurring = _single_jumps(streams, model.v_th)
        self.least_jump = min(recurring, default=0.0)
        self._is_continuous = bool(streams) and not recurring
        self.lattice = None if self.is_static else self._lattice(sizes, rates, recurring)
        if self.lattice:
            self.lasting = max(self.lasting, self.lattice.life)
            self.reach = self._reach(self.lasting)
        self.atoms_arrive = self.likeliest > _SPARSE or self.reach > self.gap or self.is_clocklike

    @property
    def is_rough(self) -> bool:
        """Whether steps and atoms are so marked that convergence will be erratic."""
        return self.likeliest > _STEPPED or self.atoms_arrive

    @property
    def ripples(self) -> bool:
        """Whether the chance of firing has structure in time that cells would blur."""
        return self.is_clocklike or (self.is_rough and not self._is_continuous)

    def _lattice(
        self, sizes: np.ndarray, rates: np.ndarray, recurring: list[float]
    ) -> Lattice | None:
        for size in sorted(set(recurring)):
            periods = size / _HARMONICS
            longest = max(self._blurred_after(size), 5 / self.eventful)
            steps = 2 * longest**_POWERS
            # A jump's phase on the comb drifts with the leak, by its distance from the middle step.
            stretch = np.exp(np.minimum(self.leak * np.outer(np.sqrt(steps**2 - 1), _WHEN), 30.0))
            rarity = self._rarity(steps, max(recurring))
            if rarity.min() > _UNLIKELY:
                continue
            phases = np.multiply.outer(np.multiply.outer(2 * np.pi / periods, stretch), sizes)
            fading = steps * ((1 - np.cos(phases)).mean(axis=2) @ rates)
            # Teeth that are close, beside a step's noise, make only small ripples.
            faintness = (fading + rarity).min(axis=1)
            faintness += np.log(max(self.noise / size, 1.0) * _HARMONICS)
            if faintness[best := np.argmin(faintness)] < _UNLIKELY:
                life = steps[fading[best] < _FADED].max(initial=2.0)
                return Lattice(float(periods[best]), float(life))
        return None

    def _rarity(self, steps: np.ndarray, jump: float) -> np.ndarray:
        """Return −log of the chance to reach threshold in `steps`, by Bennett's inequality."""
        events = steps * (self.noise / jump) ** 2 + 1e-12
        excess = np.maximum(self.gap - steps * self._rise, 0.0) / jump
        return (events + excess) * np.log1p(excess / events) - excess

    def _blurred_after(self, period: float) -> float:
        return 1 + min(period / (self.leak * self.noise + 1e-12), 1e9) ** (2 / 3)

    def _reach(self, steps: float) -> float:
        return steps * self._rise + 5 * self.noise * steps**0.5


def _single_jumps(streams: Sequence[Stream], v_th: float) -> tuple[Any, Any, list[float]]:
    """Return the sizes of single events at threshold, their rates, and the sizes that recur."""
    sizes, rates, recurring = [np.zeros(0)], [np.zeros(0)], []
    heavy, _ = heavy_and_light([stream.events for stream in streams])
    for k, stream in enumerate(streams):
        values, shares = amplitudes(stream.amplitude, 100)
        force = 1.0 if stream.reversal is None else stream.reversal - v_th
        sizes.append(np.abs(stream.weights[0] * force * values))
        rates.append(stream.events * shares)
        if k in heavy:
            recurring += sizes[-1][(shares > 0.15) & (sizes[-1] > 1e-9)].tolist()
    return np.concatenate(sizes), np.concatenate(rates), recurring
