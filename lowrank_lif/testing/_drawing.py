"""What the strategies share: Hypothesis on use, and arguments that may be strategies."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from .._optional import require


def strategies() -> Any:
    """Return ``hypothesis.strategies``."""
    return require("hypothesis.strategies", "testing")


class Draw:
    """Hypothesis's ``draw``, with shorthands."""

    def __init__(self, draw: Callable[[Any], Any]) -> None:
        self._draw, self._st = draw, strategies()

    def __call__(self, given: Any) -> Any:
        """Draw from a strategy; anything else stands for itself."""
        return self._draw(given) if isinstance(given, self._st.SearchStrategy) else given

    def between(self, low: float, high: float) -> float:
        """Draw one of 101 even values. Unlike arbitrary floats, none looks like a slip of units."""
        return float(f"{low + (high - low) * self.integer(0, 100) / 100:.6g}")

    def integer(self, low: int, high: int) -> int:
        return self(self._st.integers(low, high))

    def one_of(self, options: Sequence[Any]) -> Any:
        return self(self._st.sampled_from(options))


def built_by(build: Callable[[Draw], Any]) -> Any:
    """Return the strategy of what `build` returns."""

    def values(draw: Callable[[Any], Any]) -> Any:
        return build(Draw(draw))

    return strategies().composite(values)()


def chosen(name: str, given: Any, known: Sequence[Any]) -> list[Any]:
    """Return the options that `given` names: one, several, or with None all."""
    if given is None:
        return list(known)
    several = isinstance(given, Iterable) and not isinstance(given, str)
    listed = list(given) if several else [given]
    if not listed or any(option not in known for option in listed):
        names = ", ".join(getattr(option, "__name__", repr(option)) for option in known)
        raise ValueError(f"{name}={given!r} is not allowed: choose one or more of {names}.")
    return listed
