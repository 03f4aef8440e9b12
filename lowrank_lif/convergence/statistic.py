"""A statistic, and its refinement: each part of its error is measured by tightening that alone."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .. import tuning
from .._errors import AccuracyError
from .._refinement import SLOWEST_RATIO, Budgeted, Part, Sizes, remaining_error, worst
from .._resources import TooLargeError
from ..circuit.axon import AxonTooLargeError
from ..joint.interacting import NotUniqueError
from ..neuron.protocol import Smoothness
from .approximation import Approximation
from .needs import Needs
from .resolution import Resolution

T = TypeVar("T")
#: Relative errors that no refinement would show, by the part of the budget.
Unseen = Mapping[Part, float]

#: The parts that are measured by refining them. The cheap ones come first, so that they are
#: measured on the coarsest mesh.
REFINED_PARTS: tuple[Part, ...] = ("solver", "basis", "mesh")

_SLOW = "It converges too slowly, as with very little noise or very sparse input."
_BLURRED = (
    "No finer mesh helps, as with intervals that vary by less than a step, a MarkovNeuron whose "
    "step changes sharply with its input, or a lattice of voltages that no leak has blurred: the "
    "comb that equal jumps make from one point. In an evolution, ask for a later time."
)


class Measured(NamedTuple, Generic[T]):
    """Values at one resolution, and the magnitudes that their errors are judged against.

    By default, `unseen` is `Approximation.unseen`, which asks the chains that were read.
    """

    values: T
    scales: Sizes
    unseen: Callable[[], Unseen] | None = None


def _absolute_difference(first: object, second: object) -> Sizes:
    return np.abs(np.asarray(first) - np.asarray(second))


@dataclass(frozen=True)
class Statistic(Generic[T]):
    """A quantity that the error control can hold to a tolerance.

    Attributes
    ----------
    name
        What messages call it, such as "the rate of neuron 0".
    needs
        What it needs of the meshes and bases.
    measure
        Gives its values at one resolution.
    distance
        Gives the absolute difference between two such values.
    """

    name: str
    needs: Needs
    measure: Callable[[Approximation], Measured[T]]
    distance: Callable[[T, T], Sizes] = _absolute_difference


class Refinement(Generic[T]):
    """A statistic on its way from the resolution `first`; `at` gives the approximation on each.

    A mesh whose `smoothness` is erratic is trusted only after two changes. No part is trusted while
    its change grows, unless that is negligible beside `tol`.
    """

    resolution: Resolution
    _measured: Measured[T]

    def __init__(
        self,
        statistic: Statistic[T],
        at: Callable[[Resolution], Approximation],
        first: Resolution,
        smoothness: Smoothness,
        tol: float,
    ) -> None:
        self._statistic, self._at, self._tol = statistic, at, tol
        self._needed = dict.fromkeys(REFINED_PARTS, 1)
        self._needed["mesh"] += smoothness == Smoothness.ERRATIC
        self._regular = {"solver", "mesh"} if smoothness == Smoothness.SMOOTH else {"solver"}
        self._changes: dict[Part, list[Sizes]] = defaultdict(list)
        self._unrefined: dict[Part, tuple[Resolution, T]] = {}
        self._obstacles: dict[Part, str] = {}
        self._used: set[Part] = set() if first.meshes else {"mesh"}
        self._blur = self._blur_before = 0.0
        while True:
            try:
                self._move_to(first)
                break
            except AxonTooLargeError:  # a looser aim needs fewer coordinates for spikes in flight
                if (first := first.rougher("basis")).basis > tuning.FIRST_LEVELS[1]:
                    raise

    def finer(self, part: Part) -> Budgeted[T]:
        """Refine `part`, or note why that cannot be done, and return the result."""
        if part == "mesh" and (self.resolution.meshes or self._is_blurred()):
            self._obstacles[part] = _BLURRED
        elif len(self._changes[part]) + 1 >= tuning.MAX_LEVELS:
            self._obstacles[part] = _SLOW
        else:
            self._refine(part)
        return self.result()

    def result(self) -> Budgeted[T]:
        """Return the values so far, with each part of their error."""
        values, scales, _ = self._measured
        used = [part for part in REFINED_PARTS if part in self._used]
        so_far = {part: self._error(part) for part in used if self._changes[part]}
        parts = {part: so_far[part] if self._is_trusted(part) else np.inf for part in used}
        # Unseen errors can be costly, so they are asked for only when they can decide something.
        if all(np.isfinite(errors).all() for errors in parts.values()):
            self._blur = (unseen := self._unseen()).get("mesh", 0.0)
            for part, share in unseen.items():
                parts[part] = np.maximum(parts.get(part, 0.0), share * scales)
        return Budgeted(values, scales, parts, dict(self._obstacles), so_far)

    def _refine(self, part: Part) -> None:
        changes, before, distance = self._changes[part], self._measured, self._statistic.distance
        resolution, values = self._unrefined.setdefault(part, (self.resolution, before.values))
        leap = self.resolution.basis_leap if part == "basis" else 1
        try:
            self._move_to(self.resolution.finer(part))
        except (TooLargeError, AccuracyError) as error:
            if leap > 1:  # a single refinement may still be within reach
                self.resolution = self.resolution._replace(basis_leap=1)
                return
            is_first = not (changes or isinstance(error, TooLargeError))
            if is_first or isinstance(error, NotUniqueError):  # coarse cells had blurred two states
                raise
            self._obstacles[part] = f"The next refinement is out of reach: {error}"
            if len(changes) < self._needed.get(part, 0):  # a rougher one must tell what it can
                rougher = self._statistic.measure(self._at(resolution.rougher(part)))
                changes.insert(0, tuning.UNCONFIRMED * distance(values, rougher.values))
        else:
            # If each refinement halves the error, the last of n makes 1 / (2ⁿ − 1) of their change.
            changes.append(distance(self._measured.values, before.values) / (2**leap - 1))
            self._blur_before = self._blur if part == "mesh" else self._blur_before

    def _move_to(self, resolution: Resolution) -> None:
        measured = self._statistic.measure(at := self._at(resolution))
        entries = measured.values if isinstance(measured.values, float | np.ndarray) else 0.0
        if not np.isfinite(entries + measured.scales).all():
            raise AccuracyError("The computation broke down, and gave NaN or infinity.")
        self.resolution, self._measured = at.resolution, measured
        self._unseen = measured.unseen or at.unseen
        self._used |= at.parts_used

    def _is_trusted(self, part: Part) -> bool:
        sizes = [worst(change, self._measured.scales) for change in self._changes[part]]
        grows = len(sizes) > 1 and sizes[-1] > max(sizes[-2], tuning.NEGLIGIBLE_SHARE * self._tol)
        return part in self._obstacles or (len(sizes) >= self._needed[part] and not grows)

    def _error(self, part: Part) -> Sizes:
        changes, scales = self._changes[part], self._measured.scales
        errors = remaining_error(changes, scales, part in self._regular)
        if part in self._obstacles:
            # It has not been seen to converge, so an entry that changes little may only be slower.
            sizes = [worst(change, scales) for change in changes]
            is_stalled = len(sizes) > 1 and sizes[-1] > SLOWEST_RATIO * sizes[-2]
            errors = worst(errors, scales) * (tuning.UNCONFIRMED if is_stalled else 1.0) * scales
        # Every level leaves out what is negligible beside its aim, so no change shows that.
        return errors + tuning.NEGLIGIBLE_SHARE * self.resolution.aim(part) * scales

    def _is_blurred(self) -> bool:
        """Tell whether an unseen error exceeds the mesh's change, and no longer falls with it."""
        blur, changes = self._blur, self._changes["mesh"]
        is_lasting = abs(blur - self._blur_before) < 0.02 * blur or blur > tuning.MEANINGLESS
        return is_lasting and bool(changes) and blur > worst(changes[-1], self._measured.scales)
