"""Sources of input: events, and white noise."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from .._resources import check_memory
from .._units import Unit, magnitude
from .amplitudes import Amplitude, Discrete
from .checks import (
    VOLTAGE_BOUNDS,
    confirmed_small,
    integer,
    is_stated,
    number,
    one_or_each,
    store,
    voltage,
)
from .scipy_laws import from_scipy
from .slips.asking import confirmed_weight

Targets = int | Iterable[int]
#: A weight as a source holds it: one for all targets, one for each, or a distribution.
Weight = float | tuple[float, ...] | Amplitude

_NEGLIGIBLE_VOLLEY = 1e-18


class _EventSource:
    """What all sources share. Subclasses are frozen dataclasses that have these fields."""

    rate: float
    weight: Weight
    targets: tuple[int, ...]
    reversal: float | None

    def __post_init__(self) -> None:
        store(self, rate=number("rate", self.rate, "Hz", minimum=0), targets=_targets(self.targets))
        if self.reversal is not None:
            store(self, reversal=voltage("reversal", self.reversal))
        store(self, weight=self._checked_weight())

    def _checked_weight(self) -> Weight:
        unit: Unit = "mV" if self.reversal is None else ""
        if type(self.weight) in (float, np.float64):  # the usual case, without arrays
            weight = number("weight", self.weight, unit, **VOLTAGE_BOUNDS)
            self._require_fraction(self.weight, 0 < weight < 1)
            return weight
        law = self.weight if isinstance(self.weight, Amplitude) else from_scipy(self.weight, unit)
        if law is not None:
            self._require_fraction(law, self.reversal is None or law._is_fraction())
            mean, variance = law._moments()
            number("the weight's size", abs(mean) + variance**0.5, unit, **VOLTAGE_BOUNDS)
            return law
        given = magnitude("weight", self.weight, unit)
        if isinstance(given, list) and any(
            isinstance(item, Amplitude) or from_scipy(item, unit) for item in given
        ):
            raise TypeError(
                f"weight={self.weight!r} lists distributions, but an event has one drawn "
                "amplitude for all its targets: give a single distribution."
            )
        weights = one_or_each("weight", given, unit, len(self.targets), "target", **VOLTAGE_BOUNDS)
        self._require_fraction(self.weight, bool(np.all((weights > 0) & (weights < 1))))
        has_unit = self.reversal is None and is_stated(self.weight)
        checked = tuple(confirmed_weight(weight, has_unit) for weight in weights.tolist())
        return checked if np.ndim(given) else checked[0]

    def _require_fraction(self, weight: object, is_fraction: bool) -> None:
        if self.reversal is not None and not is_fraction:
            raise ValueError(
                f"weight={weight!r} must lie between 0 and 1, both excluded, and have no unit: "
                "with a reversal potential it is the fraction of the way there. For inhibition, "
                "give a low reversal; for a distribution, a bounded one such as scipy.stats.beta."
            )

    @property
    def _weights(self) -> tuple[float, ...]:
        """The jump of each target, to be multiplied by the amplitude if one is drawn."""
        if isinstance(self.weight, tuple):
            return self.weight
        return (1.0 if isinstance(self.weight, Amplitude) else self.weight,) * len(self.targets)

    @property
    def _amplitude(self) -> Amplitude | None:
        return self.weight if isinstance(self.weight, Amplitude) else None

    @property
    def _p_copy(self) -> float:
        return 1.0


@dataclass(frozen=True)
class Poisson(_EventSource):
    """A Poisson process whose every event reaches all its targets in the same step.

    Parameters
    ----------
    rate : float
        Events per second, Hz. Any number of events may fall in one step.
    weight : float, sequence of float, or distribution
        The jump of the voltage, mV, negative for inhibition: one for all targets, or one a target.
        From an `Exponential`, a `Discrete`, or a frozen distribution or random variable of
        ``scipy.stats``, each event draws one amplitude for all its targets.
    targets : int or sequence of int
        Positions in the population's list of neurons, each at most once.
    reversal : float, optional
        Makes the events conductance jumps: a weight b, between 0 and 1, then moves V to
        ``V + b * (reversal - V)``. In mV.
    """

    rate: float
    weight: Weight
    targets: tuple[int, ...]
    reversal: float | None = None

    if TYPE_CHECKING:

        def __init__(
            self, rate: float, weight: object, targets: Targets, reversal: float | None = None
        ) -> None: ...

    @classmethod
    def volleys(
        cls,
        rate: float,
        weight: float,
        afferents: int,
        p_copy: float,
        targets: Targets,
        reversal: float | None = None,
    ) -> Self:
        """Synchronous volleys among afferents that all targets share, as compound Poisson input.

        Each afferent joins each volley independently, so a volley's size is binomial. The source
        that comes back leaves out the empty volleys, which lowers its ``rate``.

        Parameters
        ----------
        rate : float
            Volleys per second, Hz. One afferent fires at ``rate * p_copy``.
        weight : float
            The jump from one afferent's spike, mV, or a fraction if there is a `reversal`.
        afferents : int
            How many there are.
        p_copy : float
            The probability that an afferent joins a volley, and the correlation of two afferents.
        targets, reversal
            As for `Poisson`.
        """
        from scipy.stats import binom

        jump = number("weight", weight, "mV" if reversal is None else "")
        single = cls(rate, jump, targets, reversal)
        count = integer("afferents", afferents, minimum=1)
        check_memory(
            100.0 * count, f"The table of afferents={count}", "Give fewer, of more weight."
        )
        sizes = np.arange(1, count + 1)
        masses = binom.pmf(sizes, len(sizes), number("p_copy", p_copy, "", minimum=0, maximum=1))
        occupied = masses.sum()
        if occupied == 0:
            return cls(0.0, jump, single.targets, reversal)
        kept = masses > _NEGLIGIBLE_VOLLEY * occupied
        if reversal is None:
            jumps = sizes[kept] * jump
        else:  # conductances add, and no number of them goes the whole way
            jumps = np.minimum(-np.expm1(sizes[kept] * np.log1p(-jump)), np.nextafter(1, 0))
        law = Discrete(jumps, masses[kept] / occupied)
        return cls(single.rate * occupied, law, single.targets, reversal)


@dataclass(frozen=True)
class MIP(_EventSource):
    """A multiple interaction process, as NEST's ``mip_generator``.

    Each target keeps each event of a Poisson mother process independently.

    Parameters
    ----------
    rate : float
        The rate of the mother process, Hz. A target receives ``rate * p_copy``.
    weight, targets, reversal
        As for `Poisson`.
    p_copy : float
        The probability that a target keeps an event, from 0 to 1. It is also the correlation
        coefficient of two targets' event counts.
    """

    rate: float
    weight: Weight
    targets: tuple[int, ...]
    p_copy: float
    reversal: float | None = None

    if TYPE_CHECKING:

        def __init__(
            self,
            rate: float,
            weight: object,
            targets: Targets,
            p_copy: float,
            reversal: float | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        super().__post_init__()
        store(self, p_copy=number("p_copy", self.p_copy, "", minimum=0, maximum=1))

    @property
    def _p_copy(self) -> float:
        return self.p_copy


@dataclass(frozen=True)
class WhiteNoise:
    """Gaussian white noise, of which all targets get the same draw.

    In each step it adds a Gaussian of mean ``mu * dt / tau_m`` and variance
    ``sigma**2 * dt / tau_m``, as a current jump does: the limit of small, frequent Poisson jumps.

    Parameters
    ----------
    sigma : float or sequence of float
        In mV: one for all targets, or one a target. A negative one gives the opposite sign.
    targets : int or sequence of int
        Positions in the population's list of neurons, each at most once. They need a ``tau_m``.
    mu : float or sequence of float, default 0
        In mV, likewise.

    Notes
    -----
    A neuron with ``tau_syn`` filters it. If that has two times, each filter takes half of the
    variance, in a draw of its own, and the mean goes by its sign.
    """

    sigma: float | tuple[float, ...]
    targets: tuple[int, ...]
    mu: float | tuple[float, ...] = 0.0

    if TYPE_CHECKING:

        def __init__(self, sigma: ArrayLike, targets: Targets, mu: ArrayLike = 0.0) -> None: ...

    def __post_init__(self) -> None:
        store(self, targets=_targets(self.targets))
        for name in ("sigma", "mu"):
            if isinstance(given := getattr(self, name), float):  # the usual case, without arrays
                store(self, **{name: voltage(name, given)})
                continue
            plain = magnitude(name, given, "mV")
            values = one_or_each(name, plain, "mV", len(self.targets), "target", **VOLTAGE_BOUNDS)
            has_unit = is_stated(given)
            each = [confirmed_small(value, has_unit) for value in values.tolist()]
            store(self, **{name: tuple(each) if np.ndim(plain) else each[0]})

    @property
    def _each(self) -> list[tuple[int, float, float]]:
        """Each target, with its `sigma` and its `mu`."""
        count = len(self.targets)
        own = (x if isinstance(x, tuple) else (x,) * count for x in (self.sigma, self.mu))
        return list(zip(self.targets, *own, strict=True))


EventSource = Poisson | MIP
Source = EventSource | WhiteNoise


def _targets(given: object) -> tuple[int, ...]:
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, set | frozenset):
        given = sorted(given)
    is_text_or_dict = isinstance(given, str | bytes | dict)
    listed = given if isinstance(given, Iterable) and not is_text_or_dict else [given]
    targets = tuple(integer("targets", target) for target in listed)
    if not targets:
        raise ValueError(f"targets={given!r} is empty: name at least one neuron, counting from 0.")
    if len(set(targets)) < len(targets):
        raise ValueError(
            f"targets={targets} names a neuron twice: name it once, with the sum of its weights."
        )
    return targets
