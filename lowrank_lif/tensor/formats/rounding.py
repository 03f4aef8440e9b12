"""A user's say in how a solver truncates: a rule, a cap on the ranks, and a report of each cut."""

import reprlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import numpy as np

from ..arguments import rank_caps
from .lowrank import Rank, with_error
from .tensors import TensorTrain, Tucker

Tensor: TypeAlias = Tucker | TensorTrain


@dataclass(frozen=True)
class Iteration:
    """What `callback` is given after each sweep or step, and for the result.

    Attributes
    ----------
    number : int
        It counts from 1.
    tensor : Tucker or TensorTrain
        The iterate after rounding, in the shape and the units of the result.
    tol : float
        The relative Frobenius error that this rounding was asked to keep to.
    residual : float
        A ratio of Frobenius norms. For `solve` it is ``‖A x − b‖ / ‖b‖``. For
        `stationary_distribution` it is ``‖P x − x‖ / ‖x‖``, or ``‖Q x‖ / ‖x‖`` in the unit of the
        rates. For `apply` and `propagate` it is what was cut, over the norm before the cut.
    lost_mass : float
        The sum of the entries before this rounding, less their sum after it.
    """

    number: int
    tensor: Tensor
    tol: float
    residual: float
    lost_mass: float

    @property
    def rank(self) -> int:
        """The largest of the tensor's ranks."""
        return max(self.tensor.ranks, default=1)


RoundingRule: TypeAlias = Callable[[Tensor, float], Tensor]
Callback: TypeAlias = Callable[[Iteration], object]
TrainMap: TypeAlias = Callable[[TensorTrain], TensorTrain]


@dataclass
class RoundingLog:
    """What the roundings of one call have done so far."""

    reports: int = 0
    #: What the rule and the cap last made of an iterate.
    last: Tensor | None = None
    #: The shares of the norm that they cut the last two times. Roundings come in pairs: a sweep in
    #: each direction, or a generator's step and the average of its steps.
    cuts: deque[float] = field(default_factory=lambda: deque([0.0], maxlen=2))

    @property
    def cut(self) -> float:
        """The share of an iterate's norm that the rule and the cap are cutting."""
        return max(self.cuts)


@dataclass(frozen=True)
class Rounding:
    """A user's `rule`, `rank` and `callback`, each of which may be missing.

    They see every iterate as the result would be: in its format, shape and units. A solver that
    works in other coordinates says so with `through`.
    """

    rule: RoundingRule | None = None
    rank: Rank = None
    callback: Callback | None = None
    is_tucker: bool = False
    #: The relative residual of an iterate. Without it, the residual is what was cut.
    residual: Callable[[TensorTrain], float] | None = None
    #: The maps toward the user's coordinates and back, from the solver's own outward.
    views: tuple[tuple[TrainMap, TrainMap], ...] = ()
    log: RoundingLog = field(default_factory=RoundingLog)

    @classmethod
    def checked(
        cls,
        rule: RoundingRule | None,
        rank: Rank,
        callback: Callback | None,
        ndim: int,
        is_tucker: bool,
    ) -> Self:
        """Return the rounding of a result with `ndim` modes, or refuse the user's arguments."""
        if not (rule is None or callable(rule)):
            raise TypeError(f"rounding must be a function rule(tensor, tol), got {rule!r}.")
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be a function of one Iteration, got {callback!r}.")
        caps = rank_caps(rank, (Tucker if is_tucker else TensorTrain)._rank_count(ndim))
        return cls(rule, None if rank is None else [x for x in caps if x], callback, is_tucker)

    @property
    def alters(self) -> bool:
        """Whether it can change a result. A callback only watches."""
        return self.rule is not None or self.rank is not None

    def advice(self) -> str:
        """Return a sentence on what may have kept a result from its tolerance."""
        names = ["the cap on the rank"] * (self.rank is not None)
        names += ["the rounding rule"] * (self.rule is not None)
        return f" The likely cause is {' or '.join(names)}." if names else ""

    def through(self, outward: TrainMap, inward: TrainMap) -> Self:
        """Return it for trains that `outward` takes to the present coordinates."""
        return replace(self, views=((outward, inward), *self.views))

    def of_train(
        self,
        train: TensorTrain,
        tol: float,
        own: Callable[[TensorTrain, float], TensorTrain] | None = None,
    ) -> TensorTrain:
        """Round and report a solver's iterate. Its `own` rounding serves where no rule is given.

        If nothing is cut, the result is the same object.
        """
        # Before a rule, it still cuts round-off. A rule that cuts nothing would else let the ranks
        # of repeated products grow without bound.
        found = train if own is None else own(train, 0.0 if self.rule else tol)
        if not self.alters:
            if self.callback:
                self._report_change(self._outward(train), self._outward(found), tol)
            return found
        before = self._outward(train)
        shown = before if found is train else self._outward(found)
        if (rounded := self.applied(shown, tol, before)) is shown:
            return found
        found = rounded.to_train()
        for _, inward in reversed(self.views):
            found = inward(found)
        return found

    def applied(self, tensor: Tensor, tol: float, exact: Tensor | None = None) -> Tensor:
        """Apply the rule and then the cap, and report the change from `exact` or else `tensor`."""
        found = self._in_format(tensor)
        if self.rule is not None:
            found = self._in_format(_by_rule(self.rule, with_error(found, 0.0), tol))
        caps = rank_caps(self.rank, len(found.ranks))
        if any(cap and cap < rank for cap, rank in zip(caps, found.ranks, strict=True)):
            found = found._truncated(found._sum(), 0.0, caps)
        self.log.last = with_error(found, 0.0)
        self.log.cuts.append(self._report_change(exact or tensor, self.log.last, tol))
        return found

    def report(self, tensor: Tensor, tol: float, cut: float, lost_mass: float) -> None:
        """Tell the callback of a rounding that has `cut` this share of the norm."""
        if self.callback is not None:
            self.log.reports += 1
            residual = self.residual(tensor.to_train()) if self.residual else cut
            self.callback(Iteration(self.log.reports, tensor, tol, residual, lost_mass))

    def _report_change(self, before: Tensor, after: Tensor, tol: float) -> float:
        """Report a rounding, and return the share of the norm that it cut."""
        cut = (after - before).norm() / (before.norm() or 1.0)
        self.report(after, tol, cut, before._sum() - after._sum())
        return cut

    def _outward(self, train: TensorTrain) -> TensorTrain:
        for outward, _ in self.views:
            train = outward(train)
        return train

    def _in_format(self, tensor: Tensor) -> Tensor:
        return tensor.to_tucker() if self.is_tucker else tensor.to_train()


#: The library's own rounding, which nobody watches. Its log stays empty.
OWN_ROUNDING = Rounding()


def _by_rule(rule: RoundingRule, tensor: Tensor, tol: float) -> Tensor:
    """Return what a user's `rule` makes of `tensor`, or say what is wrong with it."""
    try:
        found = rule(tensor, tol)
    except Exception as error:
        # Under its own type, a solver could take it for a failure of its own and try another way.
        raise RuntimeError(
            f"The rounding rule raised {error!r}, when called as rule({tensor!r}, {tol:.2g})."
        ) from error
    if not isinstance(found, Tucker | TensorTrain):
        raise TypeError(
            f"The rounding rule must return a Tucker or a TensorTrain, not {type(found).__name__}. "
            "Convert an array with from_dense()."
        )
    if found.shape != tensor.shape:
        raise ValueError(
            f"The rounding rule returned the shape {reprlib.repr(found.shape)}, but must keep the "
            f"shape {reprlib.repr(tensor.shape)}."
        )
    if not all(np.isfinite(part).all() for part in found._parts):
        raise ValueError("The rounding rule returned entries that are NaN or infinite.")
    return found
