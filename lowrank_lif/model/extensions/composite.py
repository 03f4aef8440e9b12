"""Neurons whose joint step the user builds from those of some populations."""

import inspect
import json
import os
import reprlib
from collections.abc import Callable, Iterable, Mapping
from typing import IO, Self

import numpy as np

from ...tensor.operators.kronecker import KroneckerOperator
from ..checks import items
from ..exchange import serialise
from ..population import Population, require_same_states, require_steps


class Composite:
    """Neurons with a joint step of your own, which may have further modes. `solve` takes it.

    Parameters
    ----------
    populations : sequence of Population
        The same neurons under different input. They may differ as the stages of `evolve` may. The
        neurons' states are laid out to serve all of them.
    build : callable
        ``build(steps, chains)`` is called on each refinement level. `steps` has the joint step of
        each population, as a `SumOfKronecker`, and `chains` has each neuron's chain in the first
        population, as `State.chain` describes it. All are on the same states. It returns the
        operator of one time step, whose columns sum to 1. Its first modes are those of `steps`,
        and any further ones are yours.

    Notes
    -----
    A subclass keeps each argument of its constructor as an attribute of that name. It is compared,
    and written to JSON, by those.
    """

    def __init__(
        self,
        populations: Iterable[Population] | Population,
        build: Callable[..., KroneckerOperator],
    ) -> None:
        self._populations = items("populations", populations, Population, "a Population")
        if not self._populations:
            raise ValueError("populations is empty: give at least one.")
        for k, population in enumerate(self._populations):
            require_steps(population, f"populations[{k}] of a {type(self).__name__}")
            require_same_states(f"populations[{k}]", population, "populations", self.populations[0])
        if not callable(build):
            raise TypeError(
                f"build must be a function of (steps, chains), not {reprlib.repr(build)}."
            )
        self._build = build

    @property
    def populations(self) -> tuple[Population, ...]:
        """The populations whose steps `build` gets."""
        return self._populations

    @property
    def build(self) -> Callable[..., KroneckerOperator]:
        """The function that gives the joint step."""
        return self._build

    @property
    def dt(self) -> float:
        """The time step, ms."""
        return self.populations[0].dt

    def __len__(self) -> int:
        return len(self.populations[0])

    def to_dict(self) -> dict[str, object]:
        """Return the description as dicts, lists, strings and numbers in ms, mV and Hz.

        Raises
        ------
        TypeError
            If one of its arguments is a function: code is never stored.
        """
        for name in (name for name, value in self._arguments().items() if callable(value)):
            raise TypeError(f"{name} is custom code, which is never stored. Keep your script.")
        found = self._arguments() | {"populations": serialise.write_all(self.populations)}
        return dict(json.loads(json.dumps(found)))

    @classmethod
    def from_dict(cls, data: Mapping[str, object]) -> Self:
        """Return what `to_dict` describes. Unknown keys are refused."""
        names = inspect.signature(cls).parameters
        given = dict(serialise.check_keys(data, f"The {cls.__name__}", names))
        listed = items("populations", given["populations"], dict, "a population as a dict")
        given["populations"] = list(map(Population.from_dict, listed))
        return cls(**given)  # type: ignore[arg-type]

    def to_json(self) -> str:
        """Return `to_dict` as JSON text. Every number keeps all its digits."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    @classmethod
    def from_json(cls, source: str | bytes | os.PathLike[str] | IO[str] | IO[bytes]) -> Self:
        """Return what JSON text describes, or the file at a path, or an open file."""
        return cls.from_dict(serialise.parse_json(source))

    def _arguments(self) -> dict[str, object]:
        found = {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}
        return {name: x.tolist() if isinstance(x, np.ndarray) else x for name, x in found.items()}

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and other._arguments() == self._arguments()

    def __hash__(self) -> int:
        return hash(self.populations)

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({listed})"
