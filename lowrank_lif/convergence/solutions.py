"""What an engine has solved, in a form that outlives the process.

A solution is filed under a digest of what was asked, with a fingerprint of the discretisation that
it is written in. Another release may lay other meshes for the same question, and another machine
may choose other signs for a basis. The fingerprint then differs, and the work is done anew.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._memo import Memo
from ..model.population import Population
from ..neuron.protocol import NeuronChain
from ..reduction.modes import Mode
from ..tensor.formats.tensors import TensorTrain
from ..tensor.operators.factored import Applied

T = TypeVar("T")

# Above the round-off between machines, and far below what any level resolves.
_SAME = 1e-10
# Raise this when solutions change in a way that no fingerprint shows, as with a solver's own
# tolerance or the scaling of the Hankel values. All saved solutions are then found anew.
_REVISION = 3.0


class Solution(NamedTuple):
    """An "array", a "train" with its `error`, or a "tuple" of arrays."""

    fingerprint: list[float]
    form: str
    arrays: list[np.ndarray]
    error: float = 0.0

    def fits(self, fingerprint: list[float]) -> bool:
        """Tell whether it was solved on the discretisation of `fingerprint`."""
        return len(fingerprint) == len(self.fingerprint) and np.allclose(
            fingerprint, self.fingerprint, rtol=0.0, atol=_SAME
        )

    def value(self) -> Any:
        """Return it as the solver gave it."""
        if self.form == "train":
            return TensorTrain._of(self.arrays, self.error)
        return self.arrays[0] if self.form == "array" else tuple(self.arrays)


class Solutions:
    """The solutions of one engine, by digest."""

    def __init__(self, population: Population) -> None:
        self._population, self._found = population, Memo()
        self.known: dict[str, Solution] = {}

    def in_modes(
        self,
        key: Hashable,
        modes: Sequence[Mode],
        settings: Sequence[float],
        solve: Callable[[], T],
    ) -> T:
        """Return what `solve` finds in the coordinates of `modes`, with positive `settings`."""
        return self._found(key, lambda: self._kept(key, _mode_fingerprint(modes, settings), solve))

    def on_chains(self, key: Hashable, chains: Iterable[NeuronChain], solve: Callable[[], T]) -> T:
        """Return what `solve` finds from `chains`, in no coordinates of theirs."""
        parts = (part for chain in chains for part in (chain.signature, chain.mean))
        sketches = (x for part in parts for x in _sketch(part))
        return self._found(key, lambda: self._kept(key, list(sketches), solve))

    def _kept(self, key: Hashable, fingerprint: list[float], solve: Callable[[], T]) -> T:
        """Return the solution for `key` if one fits, and otherwise solve and keep it."""
        digest = hashlib.sha256(self._spelled(key).encode()).hexdigest()[:32]
        fingerprint = [_REVISION, *fingerprint]
        if (kept := self.known.get(digest)) and kept.fits(fingerprint):
            return kept.value()
        found = solve()
        if isinstance(found, TensorTrain):
            self.known[digest] = Solution(fingerprint, "train", list(found.cores), found.error)
        elif isinstance(found, np.ndarray):
            self.known[digest] = Solution(fingerprint, "array", [found])
        elif isinstance(found, tuple):
            self.known[digest] = Solution(fingerprint, "tuple", list(found))
        return found

    @cached_property
    def _names(self) -> dict[Hashable, str]:
        """Models and amplitudes go by their place, since custom code has no stable spelling."""
        amplitudes = [getattr(source, "_amplitude", None) for source in self._population.sources]
        return {item: f"#{k}" for k, item in enumerate([*self._population.neurons, *amplitudes])}

    def _spelled(self, key: Hashable) -> str:
        if isinstance(key, tuple):
            return f"({','.join(map(self._spelled, key))})"
        if isinstance(key, float | int | np.number | np.bool_):
            return repr(float(key) + 0.0)
        if key is None or isinstance(key, str):
            return str(key)
        return self._names.get(key) or repr(key)


def _mode_fingerprint(modes: Sequence[Mode], settings: Sequence[float]) -> list[float]:
    """Return numbers that change with any mode's mesh, basis or step, or a positive setting."""
    found = [_log(setting) for setting in settings]
    sketches = {mode: _mode_sketch(mode) for mode in dict.fromkeys(modes)}
    return found + [number for mode in modes for number in sketches[mode]]


def _mode_sketch(mode: Mode) -> list[float]:
    parts = mode.chain.signature, mode.marginal.matrix, mode.trial, mode.test
    # The directions' signs are arbitrary, and no solution depends on them.
    spread = mode.variances @ np.sum((mode.directions @ _probe(mode.size)) ** 2, axis=1)
    return [*(number for part in parts for number in _sketch(part)), _log(spread)]


def _sketch(array: Any) -> list[float]:
    """Return the shape and size of a vector or matrix, and a mixture of all its entries."""
    mixed = array @ _probe(array.shape[-1])
    if array.ndim == 2:
        mixed = mixed @ _probe(len(mixed) + 1)[1:]
    size = float(abs(array @ _probe(array.shape[1]) if isinstance(array, Applied) else array).sum())
    return [*map(float, array.shape), _log(size), float(mixed) / (size or 1.0)]


@lru_cache(maxsize=16)
def _probe(size: int) -> np.ndarray:
    return np.cos(np.arange(size) ** 2.0)


def _log(value: float) -> float:
    return float(np.log(max(value, 1e-300)))
