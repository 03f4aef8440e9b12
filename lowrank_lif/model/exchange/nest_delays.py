"""After how many steps a ``cont_delay_synapse`` of NEST acts on a neuron on the time grid.

NEST holds such a delay as whole steps less an offset, and these neurons ignore the offset. A delay
that is the least round-off above three steps, as ``3 * 0.1`` is, thus acts after four. NEST shows
only the difference of the two parts, so they are found by trying what may have been given.
"""

import math
from typing import NamedTuple


class _Held(NamedTuple):
    """A delay as NEST holds it: `steps`, less an `offset` in ms."""

    steps: int
    offset: float


class ContinuousDelays:
    """The delays of one synapse model, which shows the delay `default` (ms) as its own."""

    def __init__(self, default: float, tics_per_step: int, ms_per_tic: float) -> None:
        self._tics_per_step, self._ms_per_tic = tics_per_step, ms_per_tic
        self._dt = self._shown(_Held(1, 0.0))
        self._default_offsets = {held.offset for held in self._sources(default, set())}

    def steps(self, shown: float) -> list[int]:
        """Return all numbers of steps that a connection may have, whose delay is `shown` (ms)."""
        return sorted({held.steps for held in self._sources(shown, self._default_offsets)})

    def _sources(self, shown: float, inherited_offsets: set[float]) -> set[_Held]:
        """Return what NEST may hold. A delay as people type it is preferred to its neighbours."""
        whole = round(shown / self._dt)
        # Connect rounds a delay to whole steps, but leaves the offset of the model's default.
        connected = {_Held(n, x) for n in (whole, whole + 1) for x in inherited_offsets}
        typed = [shown, float(f"{shown:.12g}"), whole * self._dt]
        neighbours = [shown + n * math.ulp(shown) for n in range(-4, 5)]
        for delays in (typed, neighbours):
            candidates = connected | set(map(self._held, delays))
            if found := {held for held in candidates if self._shown(held) == shown}:
                return found
        return set()

    def _held(self, delay: float) -> _Held:
        """Return what NEST holds of a `delay` that is set on a model or on a connection."""
        fraction, whole = math.modf(delay / self._dt)
        if not fraction:
            return _Held(int(whole), 0.0)
        return _Held(int(whole) + 1, self._dt * (1.0 - fraction))

    def _shown(self, held: _Held) -> float:
        return self._ms_per_tic * (held.steps * self._tics_per_step) - held.offset
