"""What the strategies share: Hypothesis on use, and arguments that may be strategies."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar, overload

from .._optional import require

if TYPE_CHECKING:
    from hypothesis.strategies import DrawFn, SearchStrategy


T = TypeVar("T")


def strategies() -> ModuleType:
    """Return ``hypothesis.strategies``."""
    return require("hypothesis.strategies", "testing")


class Draw:
    """Hypothesis's ``draw``, with shorthands."""

    def __init__(self, draw: "DrawFn") -> None:
        self._draw, self._st = draw, strategies()

    @overload
    def __call__(self, given: "SearchStrategy[T]") -> T: ...
    @overload
    def __call__(self, given: "T | SearchStrategy[T]") -> T: ...
    def __call__(self, given: object) -> object:
        """Draw from a strategy; anything else stands for itself."""
        from hypothesis.strategies import SearchStrategy

        return self._draw(given) if isinstance(given, SearchStrategy) else given

    def between(self, low: float, high: float, simplest: float | None = None) -> float:
        """Draw one of some 100 even values, which shrinks to `simplest`; by default to `low`.

        Unlike arbitrary floats, none looks like a slip of units.
        """
        origin, step = low if simplest is None else simplest, (high - low) / 100
        least, most = (int(round((end - origin) / step, 6)) for end in (low, high))
        return float(f"{origin + step * self.integer(least, most):.6g}")

    def integer(self, low: int, high: int) -> int:
        return self(self._st.integers(low, high))

    def one_of(self, options: Sequence[T]) -> T:
        """Draw one of `options`. It shrinks to the first."""
        return self(self._st.sampled_from(options))

    def call(self, make: Callable[..., T], *arguments: object) -> T:
        """Return ``make(*arguments)``, which Hypothesis then prints as that call."""
        return self(self._st.builds(make, *map(self._st.just, arguments)))


def built_by(build: Callable[[Draw], T]) -> "SearchStrategy[T]":
    """Return the strategy of what `build` returns."""
    return _builder()(build)


@cache
def _builder() -> Callable[[Callable[[Draw], T]], "SearchStrategy[T]"]:
    # Making a composite strategy takes longer than drawing from it, so all share this one.
    def values(draw: "DrawFn", build: Callable[[Draw], T]) -> T:
        return build(Draw(draw))

    return strategies().composite(values)


def chosen(name: str, given: object, known: Sequence[T]) -> list[T]:
    """Return the options that `given` names: one, several, or with None all."""
    if given is None:
        return list(known)
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not listed or any(option not in known for option in listed):
        names = ", ".join(getattr(option, "__name__", repr(option)) for option in known)
        raise ValueError(f"{name}={given!r} is not allowed: choose one or more of {names}.")
    return [known[known.index(option)] for option in listed]
