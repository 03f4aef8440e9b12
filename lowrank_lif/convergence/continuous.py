"""Error control in continuous time: a result on shorter and shorter steps, extrapolated to none.

Each time step has an error control of its own for the other parts of the budget. The last three
results give the limit, by Richardson's rule for the powers 1 and 1.5 of the time step. The second
of those corrections also gives the budget's part "time step".
"""

from collections import defaultdict
from collections.abc import Sequence
from copy import copy
from typing import TypeVar, cast

import numpy as np

from .. import tuning
from .._errors import AccuracyError
from .._memo import Memo
from .._refinement import Budgeted, Part, Sizes, refined
from .._resources import TooLargeError
from ..inputs.wiring import decorrelation
from ..model.population import Population, require_steps
from ..tuning import Fitted
from .choices import Choices
from .engine import Engine
from .error_control import ErrorControl
from .solutions import Solution
from .statistic import Statistic
from .time_steps import fitted_step, in_steps, require_reach, usual_step

T = TypeVar("T")

# The part "time step" over the last correction of the limit. With 1, the spectra of nearly periodic
# neurons miss by up to twice their estimate.
STEP_SAFETY: Fitted[float] = 2.0

_STEPS_AT_ONCE = 3


class ContinuousControl(ErrorControl):
    """Holds results for dt = 0 to `tol`. Its `engine` is that of the first time step."""

    def __init__(
        self, population: Population, tol: float, choices: Choices, like: "ContinuousControl | None"
    ) -> None:
        if population._active_synapses:
            # A spike in flight needs coordinates for each step of its delay.
            require_steps(population, "A circuit with synapses")
        self._population, self._choices, self._controls = population, choices, Memo()
        self._stored: dict[str, dict[str, Solution]] = {}
        self._longest: float = usual_step(population, tol)
        if like and like._longest <= tuning.HELD_STEP * self._longest:
            self._longest = like._longest
        #: How many time steps each statistic has taken, as `reached` is kept.
        self._counts: dict[str, list[int]] = defaultdict(list)
        self._held_counts = {name: own[:] for name, own in like._counts.items()} if like else {}
        self._like, self.tol = like, tol
        super().__init__(self._first_engine(None, np.inf), tol)

    @property
    def population(self) -> Population:
        return self._population

    def stepping(self, time: float | None = None, longest: float = np.inf) -> "ContinuousControl":
        found = copy(self)
        found.engine = self._first_engine(time, longest)
        return found

    @property
    def finest(self) -> ErrorControl:
        return self._after(_STEPS_AT_ONCE - 1)

    @property
    def solutions(self) -> dict[str, dict[str, Solution]]:
        return self._stored

    def restore(self, solutions: dict[str, dict[str, Solution]]) -> None:
        for name, known in solutions.items():
            self._stored.setdefault(name, {}).update(known)

    def attempt(self, statistic: Statistic[T], share: float = 1.0) -> Budgeted[T]:
        self._require_private_input(statistic)
        name, held = statistic.name, self._held_counts.get(statistic.name)
        tries = [self._on_step(k, statistic) for k in range(held[0] if held else _STEPS_AT_ONCE)]
        if held:
            del held[0]
            return _extrapolated(tries)._replace(parts={})
        obstacles: dict[Part, str] = {}

        def finer(part: Part) -> Budgeted[T]:
            if part != "time step":
                last = range(len(tries) - _STEPS_AT_ONCE, len(tries))
                sizes = np.abs(_weights()[0]) * [tries[k].shares.get(part, 0.0) for k in last]
                k = last[int(np.argmax(sizes))]
                goal, control = tries[k].miss / 2, self._after(k)
                # Half of what a stuck result misses may be a looser goal than it had. A new attempt
                # would then stop on coarser levels, and forget what the finer ones have shown.
                if part not in tries[k].obstacles:
                    control.reached[name].pop()
                    tries[k] = control.attempt(statistic, goal / self.tol)
                if tries[k].miss > goal:
                    own = tries[k].obstacles
                    obstacles[part] = own.get(part) or next(iter(own.values()))
            elif len(tries) == tuning.MAX_STEPS:
                obstacles[part] = "It converges too slowly as the time step shrinks."
            else:
                try:
                    tries.append(self._on_step(len(tries), statistic))
                except (TooLargeError, AccuracyError) as error:
                    obstacles[part] = str(error)
            return _extrapolated(tries)._replace(obstacles=dict(obstacles))

        found = refined(_extrapolated(tries), finer, self.tol, name)
        self._counts[name].append(len(tries))
        return found

    def _on_step(self, shortenings: int, statistic: Statistic[T]) -> Budgeted[T]:
        """Return the result after so many `shortenings` of the first time step."""
        control = self._after(shortenings)
        # The first time step weighs little in any limit.
        share = tuning.STEP_SHARE * (1 if shortenings else tuning.STEP_GAIN**2)
        try:
            return control.attempt(statistic, share)
        except (TooLargeError, AccuracyError) as error:
            raise type(error)(
                f"Continuous time needs steps of {control.population.dt:.2g} ms, out of reach: "
                f"{error} Or give the population a dt."
            ) from None

    def _first_engine(self, time: float | None, longest: float) -> Engine:
        step = fitted_step(min(self._longest, longest), time)
        require_reach(self._population, step / tuning.STEP_GAIN ** (_STEPS_AT_ONCE - 1))
        return self._control(step).engine

    def _after(self, shortenings: int) -> ErrorControl:
        return self._control(self.engine.population.dt / tuning.STEP_GAIN**shortenings)

    def _control(self, step: float) -> ErrorControl:
        name = f"dt={step:.9g}"

        def make() -> ErrorControl:
            like = self._like._control(step) if self._like else None
            stepped = in_steps(self._population, step)
            engine = Engine(stepped, self._choices, like.engine if like else None)
            engine.solutions.known = self._stored.setdefault(name, {})
            return ErrorControl(engine, self.tol, like)

        return self._controls(name, make)

    def _require_private_input(self, statistic: Statistic[T]) -> None:
        """Refuse a joint distribution that is too thin a ridge to be solved on three time steps."""
        wiring = self.engine.wiring
        for part in wiring.components({wiring.originals[i] for i in statistic.needs.neurons}):
            is_thin = decorrelation([wiring.neurons[i] for i in part]) <= tuning.MIN_DECORRELATION
            if len(part) > 1 and is_thin and self.tol < tuning.RIDGE_TOL:
                raise TooLargeError(
                    f"In continuous time, {statistic.name} is out of reach at tol={self.tol:g}: "
                    f"their input correlation is within {tuning.MIN_DECORRELATION:g} of ±1. Take "
                    f"tol={tuning.RIDGE_TOL:g}, or give the population a dt."
                )


def _weights() -> tuple[np.ndarray, np.ndarray]:
    """Return the weights of three successive results in their limit, and in its last correction."""
    gain = float(tuning.STEP_GAIN)
    earlier, later = np.array([[-1, gain, 0], [0, -1, gain]]) / (gain - 1)
    correction = (later - earlier) / (gain**1.5 - 1)
    return later + correction, correction


def _extrapolated(tries: Sequence[Budgeted[T]]) -> Budgeted[T]:
    """Return the limit of the last three of `tries`, whose own errors are independent."""
    last, (weights, correction) = tries[-_STEPS_AT_ONCE:], _weights()
    values = np.array([each.values for each in last])
    parts: dict[Part, Sizes] = {
        "time step": STEP_SAFETY * np.abs(np.tensordot(correction, values, 1))
    }
    for part in dict.fromkeys(part for each in last for part in each.parts):
        squares = ((w * x.parts.get(part, 0.0)) ** 2 for w, x in zip(weights, last, strict=True))
        parts[part] = np.sqrt(sum(squares))
    return Budgeted(cast(T, np.tensordot(weights, values, 1)[()]), last[-1].scales, parts)
