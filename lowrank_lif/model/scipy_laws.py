"""The distributions of ``scipy.stats`` as amplitudes: frozen ones, and random variables."""

import pickle
import sys
import threading
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._pickling import packed
from .._units import Unit
from .amplitudes import Amplitude, Discrete, Size
from .checks import number
from .quadrature import Atoms, ContinuousLaw, compress, merge, moments

if TYPE_CHECKING:
    from scipy.stats import rv_continuous, rv_discrete
    from scipy.stats.distributions import rv_frozen

_NEGLIGIBLE = 1e-15
_MOST_LOST = 1e-6
_WIDEST_LATTICE = 2**20
# Warning filters belong to the process, and catches that overlap would leave wrong ones behind.
_FILTERS = threading.RLock()


class ScipyAmplitude(Amplitude):
    """What follows from a distribution's functions, in either of SciPy's two interfaces."""

    def __post_init__(self) -> None:
        _discretise(self)

    @abstractmethod
    def _functions(self) -> tuple["rv_frozen | SimpleNamespace", float | None]:
        """The methods of a frozen distribution; and if it is on the integers, their shift."""

    def _moments(self) -> tuple[float, float]:
        return moments(*self._fine_table())

    def _fine_table(self) -> Atoms:
        """All the atoms from which a `_table` is compressed, which reach far into the tails."""
        return _discretise(self)[0]

    def _table(self, count: int) -> Atoms:
        return _table(self, count)

    def _is_fraction(self) -> bool:
        frozen, shift = self._functions()
        low, high = frozen.support()
        return shift is None and low >= 0 and high <= 1


@dataclass(frozen=True, repr=False)
class RandomVariable(ScipyAmplitude):
    """A random variable, such as ``-stats.exp(stats.Normal())``, as a value.

    SciPy's own compare by identity, so this goes by its name and some of its quantiles.
    """

    variable: Any = field(compare=False)
    name: str
    quantiles: tuple[float, ...]

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[object, ...]:
        return _unpacked, (packed(self.variable),)

    def _functions(self) -> tuple["rv_frozen | SimpleNamespace", float | None]:
        x = self.variable
        is_discrete = any(cls.__name__ == "DiscreteDistribution" for cls in type(x).__mro__)
        functions = SimpleNamespace(
            **{name: getattr(x, name, None) for name in ("pdf", "pmf", "cdf", "support")},
            ppf=x.icdf,
            stats=lambda _: (x.mean(), x.variance()),
        )
        return functions, 0.0 if is_discrete else None

    def _sample(self, rng: np.random.Generator, size: Size) -> np.ndarray:
        draws = self.variable.sample(size, rng=rng)
        return draws if _discretise(self)[1] is None else _inside(draws, *self.variable.support())


@dataclass(frozen=True, repr=False)
class ScipyLaw(ScipyAmplitude):
    """A frozen distribution as a value. SciPy's own objects compare by identity."""

    family: "str | rv_continuous | rv_discrete"
    """The name in ``scipy.stats``, or the user's own generator."""
    parameters: tuple[tuple[str, float], ...]

    def __repr__(self) -> str:
        named = isinstance(self.family, str)
        name = f"scipy.stats.{self.family}" if named else type(self.family).__name__
        return f"{name}({', '.join(f'{key}={value!r}' for key, value in self.parameters)})"

    @property
    def _generator(self) -> "rv_continuous | rv_discrete":
        from scipy import stats

        return getattr(stats, self.family) if isinstance(self.family, str) else self.family

    def _functions(self) -> tuple["rv_frozen | SimpleNamespace", float | None]:
        parameters = dict(self.parameters)
        shift = None if "scale" in parameters else parameters.pop("loc")
        return self._generator(**parameters), shift

    def _sample(self, rng: np.random.Generator, size: Size) -> np.ndarray:
        parameters = dict(self.parameters)
        if _discretise(self)[1] is None:
            loc = parameters.pop("loc")  # SciPy would round a fractional shift away
            whole = {key: int(x) if x.is_integer() else x for key, x in parameters.items()}
            return self._generator.rvs(**whole, size=size, random_state=rng) + loc
        draws = self._generator.rvs(**parameters, size=size, random_state=rng)
        return _inside(draws, *self._generator.support(**parameters))


def _inside(draws: np.ndarray, low: float, high: float) -> np.ndarray:
    """Round-off can put a draw on the support's edge, and a fraction of 1 has no conductance."""
    return np.clip(draws, np.nextafter(low, high), np.nextafter(high, low))


def from_scipy(given: Any, unit: Unit) -> Amplitude | None:
    """`given` as an amplitude in `unit`, or None if it is nothing of ``scipy.stats``."""
    stats = sys.modules.get("scipy.stats")
    if stats is None:
        return None
    generators = (stats.rv_continuous, stats.rv_discrete)
    if isinstance(given, generators) and not given.numargs and not _is_named(given):
        generator, args, kwds = given, (), {}  # a histogram or table has nothing to freeze
    elif isinstance(getattr(given, "dist", None), generators):
        generator, args, kwds = given.dist, given.args, given.kwds
    elif is_random_variable(given):
        return _random_variable(given)
    elif type(given).__module__.startswith("scipy.stats"):
        raise TypeError(
            f"weight={given!r} is not a frozen distribution of one variable: call a family with "
            "its parameters, as in scipy.stats.lognorm(s=0.5, scale=0.2)."
        )
    else:
        return None

    shapes, defaults = parameter_names(generator)
    names = [*shapes, *defaults]
    values = defaults | dict(zip(names, args, strict=False)) | kwds
    parameters = {
        name: _parameter(name, values[name], unit if name in defaults else "") for name in names
    }
    if hasattr(generator, "xk"):
        return Discrete(generator.xk + parameters["loc"], generator.pk)
    return ScipyLaw(generator.name if _is_named(generator) else generator, (*parameters.items(),))


def is_random_variable(given: object) -> bool:
    """Whether `given` is a distribution in the interface that SciPy has had since 1.15."""
    is_scipys = any(str(cls.__module__).startswith("scipy.stats") for cls in type(given).__mro__)
    return is_scipys and hasattr(given, "icdf")


def _random_variable(given: Any) -> RandomVariable:
    if shape := np.shape(given.support()[0]):
        raise TypeError(
            f"weight={given} holds distributions in the shape {shape}, but an event has one drawn "
            "amplitude for all its targets: give a single distribution."
        )
    with _quietly():
        quantiles = given.icdf(np.linspace(0.01, 0.99, 15))
    return RandomVariable(given, " ".join(str(given).split()), tuple(quantiles.tolist()))


def _unpacked(variable: bytes) -> RandomVariable:
    return _random_variable(pickle.loads(variable))


def parameter_names(generator: "rv_continuous | rv_discrete") -> tuple[list[str], dict[str, float]]:
    """The shape parameters of a family, and its other parameters with their defaults."""
    continuous = isinstance(generator, sys.modules["scipy.stats"].rv_continuous)
    shapes = (generator.shapes or "").replace(",", " ").split()
    return shapes, {"loc": 0.0} | ({"scale": 1.0} if continuous else {})


def _is_named(generator: "rv_continuous | rv_discrete") -> bool:
    return type(generator) is type(getattr(sys.modules["scipy.stats"], str(generator.name), None))


def _parameter(name: str, value: object, unit: Unit) -> float:
    if isinstance(value, float) and np.isinf(value):  # a truncation on one side only
        return float(value)
    return number(f"the weight's {name}", value, unit)


@contextmanager
def _quietly() -> Iterator[None]:
    """Far tails make SciPy warn. What comes of them is checked instead."""
    with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


@lru_cache(maxsize=128)
def _table(law: ScipyAmplitude, count: int) -> Atoms:
    atoms, density = _discretise(law)
    with _quietly():
        return compress(atoms, count, density.atoms if density else None)


@lru_cache(maxsize=32)
def _discretise(law: ScipyAmplitude) -> tuple[Atoms, ContinuousLaw | None]:
    """Fine atoms for the law, and its density if it has one."""
    with _quietly():
        frozen, shift = law._functions()
        if np.isnan(frozen.support()).any():
            raise ValueError(f"weight={law!r} has parameters that its family does not allow.")
        try:
            mean, variance = map(float, frozen.stats("mv"))
        except (ArithmeticError, ValueError) as error:  # SciPy's integral has diverged
            raise _no_variance(law) from error
        if not (np.isfinite(mean) and 0 <= variance < np.inf):
            raise _no_variance(law)
        density = _density(law, frozen, mean, np.sqrt(variance)) if shift is None else None
        values, masses = density.atoms() if density else _lattice(law, frozen, mean, variance)
    if not abs(masses.sum() - 1) <= _MOST_LOST:
        raise ValueError(
            f"The probabilities of weight={law!r} sum to {masses.sum():.9g}, not to 1: normalise "
            "its density, or give it as a Discrete table if it has very narrow peaks."
        )
    if density and not np.isclose(moments(values, masses)[1], variance, rtol=1e-4, atol=0):
        raise _no_variance(law)
    return (values + (shift or 0.0), masses / masses.sum()), density


def _no_variance(law: ScipyAmplitude) -> ValueError:
    return ValueError(
        f"weight={law!r} has no finite variance that can be computed: "
        "choose a lighter tail or a truncated distribution."
    )


def _density(law: ScipyAmplitude, frozen: "rv_frozen", mean: float, spread: float) -> ContinuousLaw:
    def pdf(x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(frozen.pdf(x), nan=0.0, posinf=np.inf)

    def tail(start: float, end: float) -> list[float]:
        """Edges ever further apart, up to the support's `end` or until nothing is left."""
        edges = [start]
        for step in np.copysign(spread, end - start) * 2.0 ** np.arange(-2, 300):
            if abs(step) >= abs(end - start):
                return [*edges, end]
            edges.append(start + step)
            # About what the next panel adds to the variance, relative to it.
            rest = abs(step) * pdf(np.array(edges[-1])) * (1 + (step / spread) ** 2)
            if rest < _NEGLIGIBLE and np.isinf(end):
                return edges
        if rest > _MOST_LOST / 100:
            raise _no_variance(law)
        return edges

    low, high = frozen.support()
    try:
        quantiles = frozen.ppf(1 / (1 + np.exp(np.linspace(14, -14, 57))))
    except (ArithmeticError, ValueError, RuntimeError):  # SciPy's root search can fail this far out
        quantiles = np.clip(mean + spread * np.linspace(-7, 7, 57), low, high)
    quantiles = quantiles[np.isfinite(quantiles)]
    edges = np.unique([*tail(quantiles[0], low), *quantiles, *tail(quantiles[-1], high)])
    # In a histogram's tail, a lone bin could lie between all the nodes of a panel.
    if (bins := getattr(getattr(frozen, "dist", None), "_hbins", None)) is not None:
        edges = np.union1d(edges, frozen.kwds["loc"] + frozen.kwds["scale"] * np.array(bins))
    quarters = np.linspace(edges[:-1], edges[1:], 4, endpoint=False)
    return ContinuousLaw(pdf, frozen.cdf, np.union1d(edges, quarters), mean, spread)


def _lattice(law: ScipyAmplitude, frozen: "rv_frozen", mean: float, variance: float) -> Atoms:
    """The integers around the mean, out to where they add nothing to mass or variance."""
    low, high = frozen.support()
    reach = 32
    while reach <= _WIDEST_LATTICE:
        values = np.arange(max(low, round(mean) - reach), min(high, round(mean) + reach) + 1.0)
        masses = frozen.pmf(values)
        squares = masses * (values - mean) ** 2
        outer = squares[np.abs(values - mean) > reach / 2].sum()
        if outer <= 1e-11 * variance and squares.sum() >= (1 - _MOST_LOST) * variance:
            return merge(values, masses)
        reach *= 2
    raise _no_variance(law)
