"""What one step's events do to a voltage.

Events add up in three channels: the current jumps, the conductance G, and the conductance's pull
at threshold, Σ g·(E − v_th). Together they make an affine map of the voltage, which is known here
by two numbers: where it sends the threshold (the shift), and G.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import exprel, gammaln, xlogy

from ..tuning import Derived, Fitted
from . import laws
from .laws import Law
from .streams import (
    ONCE,
    AtMostOne,
    ExactlyOne,
    Normal,
    Stream,
    Tabulated,
    conductance,
    heavy_and_light,
    rounded,
)

# The atoms that the law of a step's input keeps in one dimension, on level 0. The error of the
# transition matrix falls with their square, and the time to build it grows in proportion.
ATOMS: Fitted[int] = 300
# A law keeps this many times as many atoms for its second dimension, and as many again for its
# third, as with conductances. With fewer, its bins are wider than the cells at threshold.
ATOMS_PER_AXIS: Fitted[int] = 8
# The quota of atoms from which on white noise gets all of it. Below, it gets the share that the
# quota is of this number: a Gaussian is so smooth that more atoms only cost time.
GAUSSIAN_ATOMS: Fitted[int] = 1200
# The fewest points on which the table of `Normal` has its variance to 1e-10.
_FEWEST_GAUSSIAN: Derived[int] = 24

_MOST_CONDUCTANCE = 30.0  # more would leave a map without an inverse


class Maps(NamedTuple):
    """Affine maps of the voltage, with `shifts` in mV, that broadcast against the last axis."""

    shifts: np.ndarray
    gains: np.ndarray
    v_th: float

    @classmethod
    def of(cls, points: np.ndarray, v_th: float) -> "Maps":
        """Return the maps whose (shift, G) run along the last axis of `points`."""
        return cls(points[..., 0], np.exp(-np.minimum(points[..., 1], _MOST_CONDUCTANCE)), v_th)

    def picked(self, index: np.ndarray) -> "Maps":
        """Return some of the maps."""
        return Maps(self.shifts[index], self.gains[index], self.v_th)

    def after(self, voltages: np.ndarray | float) -> np.ndarray:
        """Return where they take `voltages`."""
        return self.v_th + self.gains * (voltages - self.v_th) + self.shifts

    def before(self, voltages: np.ndarray | float) -> np.ndarray:
        """Return from where they reach `voltages`."""
        return self.v_th + (voltages - self.v_th - self.shifts) / self.gains


class _Term(NamedTuple):
    """A stream's `events` in a step, each of which adds its `amplitude` times a `direction`."""

    events: float
    direction: tuple[float, ...]
    amplitude: Tabulated | None
    is_conductance: bool


class CompoundSum(NamedTuple):
    """A random vector: the sum of independent `parts`.

    If it is a `counted` one, it is a single stream's number of events, and keeps every whole value.
    """

    parts: tuple[_Term, ...]
    counted: bool

    def law(self, quota: int) -> Law:
        """Return its law; `quota` is the number of atoms for one dimension."""
        may_be_exact = quota > ATOMS and not any(part.amplitude for part in self.parts)
        if may_be_exact and len((few := _law_of(self, ATOMS)).masses) < ATOMS / 2:
            return few  # nothing was thinned, so it serves every level
        return _law_of(self, quota)


class Share(NamedTuple):
    """A group's shared events as one neuron gets them: a latent vector, and its effect.

    It does not name the other neurons, so that work on a neuron serves with any partner. `loadings`
    has three columns for each of the neuron's ports, as `Routes` numbers them.
    """

    latent: CompoundSum
    loadings: tuple[tuple[float, ...], ...]
    p_copy: float

    def variance(self, quota: int) -> float:
        """Return the variance of the shift that it causes, for one step."""
        points, masses = self.latent.law(quota)
        maps = as_maps((points @ self.loadings).reshape(-1, 3))
        shifts = self.p_copy * maps[:, 0].reshape(len(masses), -1).sum(axis=1)
        return float(masses @ (shifts - masses @ shifts) ** 2) + 1e-300

    def at(self, port: int) -> "Share":
        """Return the part that arrives at one port."""
        return self._replace(loadings=tuple(row[3 * port :][:3] for row in self.loadings))

    def values(self, quota: int) -> np.ndarray:
        """Return what the neuron may receive, in shape (values, 3 channels)."""
        points = self.latent.law(quota).points
        return (
            points if self.p_copy == 1 else np.arange(points.max() + 1)[:, None]
        ) @ self.loadings

    def received(self, quota: int) -> scipy.sparse.csr_array:
        """Return the probability of `values` in each outcome, sparse (outcomes, values)."""
        points = self.latent.law(quota).points
        if self.p_copy == 1:
            return scipy.sparse.eye_array(len(points), format="csr")
        kept = np.arange(points.max() + 1)
        lost = np.maximum(points - kept, 0)
        ways = gammaln(points + 1) - gammaln(kept + 1) - gammaln(lost + 1)
        probabilities = np.exp(ways + xlogy(kept, self.p_copy) + xlogy(lost, 1 - self.p_copy))
        probabilities *= (kept <= points) & (probabilities > laws.NEGLIGIBLE)
        probabilities /= probabilities.sum(axis=1, keepdims=True)
        return scipy.sparse.csr_array(probabilities)


class Routes(NamedTuple):
    """At which of a neuron's `size` ports each of some streams arrives; by default, at port 0.

    Port 0 is the voltage, with its threshold `v_th`. The others are variables that events add to.
    """

    v_th: float
    size: int = 1
    ports: tuple[int, ...] = ()


@lru_cache(maxsize=256)
def shares(streams: tuple[Stream, ...], routes: tuple[Routes, ...]) -> tuple[Share, ...]:
    """Write the streams' joint effect on the neurons of `routes` in few latent dimensions."""
    effects = np.array([_effect(stream, k, routes) for k, stream in enumerate(streams)])
    pivots: list[int] = []
    rank = np.linalg.matrix_rank(effects, rtol=1e-12)
    for k in range(len(streams)):
        if not pivots or np.linalg.matrix_rank(effects[[*pivots, k]], rtol=1e-11) > len(pivots):
            pivots.append(k)
            if len(pivots) >= rank:
                break
    directions = np.linalg.lstsq(effects[pivots].T, effects.T)[0].T
    directions[np.abs(directions) < 1e-13] = 0.0
    parts = tuple(
        _Term(s.events, tuple(map(rounded, direction)), s.amplitude, s.reversal is not None)
        for s, direction in zip(streams, directions.tolist(), strict=True)
    )
    latent = CompoundSum(parts, counted=streams[0].p_copy < 1)
    loadings = np.hsplit(
        effects[pivots], np.cumsum([3 * own.size for own in routes[:-1]], dtype=int)
    )
    return tuple(Share(latent, tuple(map(tuple, rows)), streams[0].p_copy) for rows in loadings)


def channel_law(streams: tuple[Stream, ...], v_th: float, quota: int) -> Law:
    """Return the law of one neuron's three channels under `streams`."""
    if not streams:
        return laws.certain(3)
    (share,) = shares(streams, (Routes(v_th),))
    points, masses = share.latent.law(quota)
    return Law(points @ share.loadings, masses)


class StepInput(NamedTuple):
    """One neuron's whole input in a step, as a `law` over maps (shift, G).

    If it `is_few`, each map is worth a matrix of its own. If it `is_thinned`, its light atoms are
    the nodes of a quadrature rule, and no jumps that really occur.
    """

    law: Law
    is_few: bool
    is_thinned: bool

    @classmethod
    def of(cls, streams: tuple[Stream, ...], v_th: float, quota: int) -> "StepInput":
        """Return the sum of `streams`, in about `quota` atoms at most."""
        channels = channel_law(streams, v_th, quota)
        law, _ = laws.distinct(Law(as_maps(channels.points), channels.masses))
        # Thinning stops a little short of the quota, and further for drawn amplitudes.
        is_few = len(law.masses) < 0.9 * quota * (2 if law.points[:, 1].any() else 1)
        if any(isinstance(stream.amplitude, Normal) for stream in streams):
            return cls(law, is_few, True)
        drawn = any(stream.amplitude for stream in streams)
        return cls(law, is_few, len(law.masses) > 0.5 * quota if drawn else not is_few)


def as_maps(channels: np.ndarray) -> np.ndarray:
    """Turn channel values (n, 3) into maps (n, 2), each a shift and a G."""
    current, total, pull = channels.T
    return np.stack([current + (pull * exprel(-total) if total.any() else 0.0), total], axis=1)


def _effect(stream: Stream, number: int, routes: tuple[Routes, ...]) -> list[float]:
    effect: list[float] = []
    for weight, (v_th, count, ports) in zip(stream.weights, routes, strict=True):
        port, own = ports[number] if ports else 0, [weight, 0.0, 0.0]
        if stream.reversal is not None:
            g = conductance(weight) if stream.amplitude is None else 1.0
            own = [g, 0.0, 0.0] if port else [0.0, g, g * (stream.reversal - v_th)]
        effect += [0.0] * (3 * port) + own + [0.0] * (3 * (count - port - 1))
    return effect


@lru_cache(maxsize=256)
def _law_of(compound: CompoundSum, quota: int) -> Law:
    dimension = len(compound.parts[0].direction)
    joint_budget = quota * max(1, ATOMS_PER_AXIS * min(dimension - 1, 2))
    _, light = heavy_and_light([part.events for part in compound.parts])
    together = {k for k in light if compound.parts[k].amplitude is None}
    together -= {
        k for k in together if isinstance(compound.parts[k].events, AtMostOne | ExactlyOne)
    }
    apart = [part for k, part in enumerate(compound.parts) if k not in together]
    total = laws.certain(dimension)
    for number, (count, direction, amplitude, is_conductance) in enumerate(apart):
        if isinstance(count, AtMostOne):
            part = laws.bernoulli(count)
        elif amplitude is None:
            part = laws.bernoulli(1.0) if count == ONCE else laws.poisson(count)
        else:
            values, masses = amplitude._table(_atoms_for(amplitude, quota))
            if is_conductance:
                values = -np.log1p(-np.minimum(values, 1 - 1e-15))
            part = Law(values[:, None], masses)
            part = part if count == ONCE else laws.compound_poisson(count, part, quota)
        if compound.counted:
            return part
        part = laws.thinned(part, quota).scaled(np.array(direction))
        total = laws.added(total, part, joint_budget) if number else part
    if together:
        parts = [compound.parts[k] for k in sorted(together)]
        total = laws.added(total, _of_many_fixed(parts, joint_budget), joint_budget)
    return total


def _atoms_for(amplitude: Tabulated, quota: int) -> int:
    """Return the size of an amplitude's table, in a law of `quota` atoms."""
    if not isinstance(amplitude, Normal):
        return quota
    return max(int(quota * min(quota / GAUSSIAN_ATOMS, 1.0)), _FEWEST_GAUSSIAN)


def _of_many_fixed(parts: list[_Term], quota: int) -> Law:
    """Return the law of many streams of fixed weights, as one whose events draw a direction."""
    counts, directions = np.array([p.events for p in parts]), np.array([p.direction for p in parts])
    event, _ = laws.distinct(Law(directions, counts / counts.sum()))
    return laws.compound_poisson(counts.sum(), laws.thinned(event, quota), quota)
