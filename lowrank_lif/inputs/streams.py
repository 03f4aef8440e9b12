"""Streams of events, and the fewest that have the same effect."""

import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import fsum, log1p
from typing import Any, NamedTuple, Protocol

import numpy as np

from .. import tuning
from ..model.amplitudes import Discrete, Exponential
from ..model.quadrature import Atoms, compress, merge, moments
from ..model.variables import signs
from .laws import REAL_ATOM, smooth_atoms

_UNIT_EXPONENTIAL = Exponential(1.0)
_FIXED = np.ones(1), np.ones(1)


class Tabulated(Hashable, Protocol):
    """The law of an amplitude, as far as the solver needs it. Equal laws hash alike."""

    def _table(self, count: int) -> Atoms:
        """Return about `count` ascending values and their probabilities."""


class Stream(NamedTuple):
    """Poisson events, `events` a step on average, with one weight for each neuron they reach."""

    events: float
    weights: tuple[float, ...]
    amplitude: Any
    reversal: float | None
    p_copy: float = 1.0


class _NotPoisson(float):
    """The `events` of a stream that is no Poisson one. It equals no plain number."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and float.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((float(self), type(self).__name__))


class AtMostOne(_NotPoisson):
    """The probability of a step's only event."""


class ExactlyOne(_NotPoisson):
    """One event in every step."""


ONCE = ExactlyOne(1.0)


@dataclass(frozen=True)
class Normal:
    """The amplitude of white noise, a standard Gaussian, which is drawn `ONCE` a step.

    It goes where events of the sign `side` go, whatever its own sign is.
    """

    side: float = 1.0

    def _moments(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _table(self, count: int) -> Atoms:
        # The trapezoidal rule keeps a Gaussian's moments to round-off. Its points are spread out
        # toward the tails, which end at a probability of 1e-15.
        places = np.linspace(-2.0, 2.0, count // 2 * 2)
        values = 8 * np.sinh(places) / np.sinh(2.0)
        masses = np.exp(-0.5 * values**2) * np.cosh(places)
        return values, masses / masses.sum()


def sign_of(stream: Stream, position: int) -> float:
    """Return a number whose sign tells one neuron whether a stream of `by_sign` excites."""
    if isinstance(stream.amplitude, Normal):
        return stream.amplitude.side
    return (signs(stream.amplitude) or [1.0])[0] * stream.weights[position]


def conductance(fraction: float) -> float:
    """Return what adds up over events that each move a `fraction` of the way to reversal."""
    return -log1p(-fraction)


def rounded(value: float) -> float:
    """Drop round-off, so that numbers which differ by it alone make equal keys."""
    return float(f"{value:.13g}")


def spelling(description: object) -> str:
    """Spell a description for sorting, without the addresses that differ between processes."""
    return re.sub(r" at 0x\w+", "", repr(description))


def heavy_and_light(events: Sequence[float]) -> tuple[list[int], list[int]]:
    """Return the numbers of the heavy streams and of the light ones, by their `events` a step.

    Only among very many streams are any light: those too rare to make a lattice of their own.
    """
    least = REAL_ATOM * fsum(events) if len(events) > tuning.MANY_STREAMS else 0.0
    light = [k for k, own in enumerate(events) if own < least]
    return [k for k, own in enumerate(events) if own >= least], light


def amplitudes(amplitude: Tabulated | None, atoms: int) -> Atoms:
    """Return about `atoms` values of a stream's amplitude, and their probabilities."""
    return _FIXED if amplitude is None else amplitude._table(atoms)


@lru_cache(maxsize=16)
def merged(streams: tuple[Stream, ...]) -> tuple[Stream, ...]:
    """Return streams of the same effect in a canonical order, with equal ones joined."""
    counts = defaultdict(list)
    for stream in streams:
        counts[stream[1:]].append(stream.events)
    joined = [Stream(rounded(fsum(found)), *kind) for kind, found in counts.items()]
    return tuple(sorted(_pooled(joined), key=lambda s: (-s.events, -s.weights[0], spelling(s))))


def _pooled(streams: list[Stream]) -> list[Stream]:
    """Join many light streams that differ only by a factor into one, which draws that factor."""
    heavy, light = heavy_and_light([stream.events for stream in streams])
    kept, pools = [streams[k] for k in heavy], defaultdict(list)
    for stream in (streams[k] for k in light):
        first = stream.weights[0]
        ratios = tuple(1.0 if each == first else rounded(each / first) for each in stream.weights)
        # Conductances add, and their fractions do not: only equal ones can share a draw.
        if stream.reversal is None or set(ratios) == {1.0}:
            pools[ratios, stream.reversal].append(stream)
        else:
            kept.append(stream)
    for (ratios, reversal), pool in pools.items():
        kept += [_as_one(pool, ratios, reversal)] if len(pool) > tuning.MANY_STREAMS else pool
    return kept


def _as_one(pool: list[Stream], weights: tuple[float, ...], reversal: float | None) -> Stream:
    events, scaled = fsum(stream.events for stream in pool), defaultdict(list)
    for stream in pool:
        law, factor = stream.amplitude, stream.weights[0]
        if isinstance(law, Exponential):  # they are all one law, but for a factor
            law, factor = _UNIT_EXPONENTIAL, factor * law.mean
        scaled[law].append((factor, stream.events / events))
    parts = []
    for law in sorted(scaled, key=spelling):
        factors, shares = np.transpose(sorted(scaled[law]))
        parts.append((float(shares.sum()), Discrete(factors, shares / shares.sum()), law))
    amplitude = parts[0][1] if list(scaled) == [None] else _Mixture(tuple(parts))
    return Stream(rounded(events), weights, amplitude, reversal)


def by_sign(streams: tuple[Stream, ...]) -> tuple[Stream, ...]:
    """Return streams of the same effect, each of whose amplitudes has one sign."""
    found = []
    for stream in streams:
        if isinstance(stream.amplitude, Normal):
            half = tuple(weight * 0.5**0.5 for weight in stream.weights)
            found += [Stream(ONCE, half, Normal(side), None) for side in (1.0, -1.0)]
            continue
        own = signs(stream.amplitude)
        parts = [_OneSign(stream.amplitude, x) for x in own] if own[1:] else [stream.amplitude]
        found += [stream._replace(amplitude=part) for part in parts]
    return tuple(found)


def as_increments(stream: Stream) -> Stream:
    """Return what a stream adds to a synaptic variable: its weights, or its conductances."""
    if stream.reversal is None:
        return stream
    if stream.amplitude is None:
        return stream._replace(weights=tuple(map(conductance, stream.weights)), reversal=None)
    return stream._replace(amplitude=_Conductances(stream.amplitude), reversal=None)


class _Derived(ABC):
    """An amplitude that is known by its table alone."""

    @abstractmethod
    def _table(self, count: int) -> Atoms: ...

    def _moments(self) -> tuple[float, float]:
        return moments(*self._table(tuning.MAX_ATOMS))


@dataclass(frozen=True)
class _OneSign(_Derived):
    """The amplitudes of one `sign`, and 0 for the others. The two are independent, by thinning."""

    law: Tabulated
    sign: float

    def _table(self, count: int) -> Atoms:
        values, masses = self.law._table(count)
        return merge(np.where(self.sign * values > 0, values, 0.0), masses)


@dataclass(frozen=True)
class _Conductances(_Derived):
    """The `conductance` of each fraction of `law`."""

    law: Tabulated

    def _table(self, count: int) -> Atoms:
        values, masses = self.law._table(count)
        return -np.log1p(-np.minimum(values, 1 - 1e-15)), masses


@dataclass(frozen=True)
class _Mixture(_Derived):
    """An amplitude that comes from one of its parts: (probability, law of a factor, amplitude)."""

    parts: tuple[tuple[float, Discrete, Tabulated | None], ...]

    def _table(self, count: int) -> Atoms:
        return _mixture_table(self, count)


@lru_cache(maxsize=32)
def _mixture_table(mixture: _Mixture, count: int) -> Atoms:
    values, masses = [], []
    for share, factor, law in mixture.parts:
        factors, weights = factor._table(smooth_atoms(count) if law else count)
        own = amplitudes(law, count)
        values.append(np.outer(factors, own[0]).ravel())
        masses.append(share * np.outer(weights, own[1]).ravel())
    return compress(merge(np.concatenate(values), np.concatenate(masses)), count, None)
