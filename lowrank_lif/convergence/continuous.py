"""Error control in continuous time: a result on shorter and shorter steps, extrapolated to none.

Each step has an error control of its own for everything else. The last three results give the
limit, by Richardson's rule for the powers 1 and 1.5 of the step. The second of those corrections
also gives the estimate of what is left.
"""

from copy import copy
from typing import Any

import numpy as np

from .. import tuning
from .._errors import AccuracyError
from .._memo import Memo
from .._resources import TooLargeError
from ..inputs.wiring import decorrelation
from ..model.population import Population, require_steps
from ..tuning import Fitted
from .choices import Choices
from .engine import Engine
from .error_control import Attempt, Converged, ErrorControl, Task, worst
from .solutions import Solution
from .time_steps import fitted_step, in_steps, require_reach, usual_step

# A factor on the last correction of a limit, which is the estimate of its error. Without it, nearly
# periodic neurons miss by up to twice that.
STEP_SAFETY: Fitted[float] = 2.0

_STEPS_AT_ONCE = 3


class ContinuousControl(ErrorControl):
    """Holds results for dt = 0 to `tol`. Its `engine` is that of the first step."""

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
        self._like, self.tol = like, tol
        super().__init__(self._first_engine(None, np.inf), tol, like)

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
            engine = Engine(
                in_steps(self._population, step), self._choices, like.engine if like else None
            )
            engine.solutions.known = self._stored.setdefault(name, {})
            return ErrorControl(engine, self.tol, like)

        return self._controls(name, make)

    def _require_private_input(self, task: Task) -> None:
        """Refuse a joint distribution that is too thin a ridge to be solved on three steps."""
        wiring = self.engine.wiring
        for part in wiring.components({wiring.originals[i] for i in task.neurons or ()}):
            is_thin = decorrelation([wiring.neurons[i] for i in part]) <= tuning.MIN_DECORRELATION
            if len(part) > 1 and is_thin and self.tol < tuning.RIDGE_TOL:
                raise TooLargeError(
                    f"In continuous time, {task.what} is out of reach at tol={self.tol:g}: their "
                    f"input correlation is within {tuning.MIN_DECORRELATION:g} of ±1. Take "
                    f"tol={tuning.RIDGE_TOL:g}, or give the population a dt."
                )

    def attempt(self, task: Task, share: float = 1.0) -> Attempt:
        self._require_private_input(task)
        held, tries, best = self._held(task), [], None
        obstacle = "It converges too slowly as the time step shrinks."
        for count in range(1, (held or tuning.MAX_STEPS) + 1):
            try:
                # The first step weighs little in any limit.
                own = tuning.STEP_SHARE * (tuning.STEP_GAIN**2 if count == 1 else 1.0)
                tries.append(self._after(count - 1).attempt(task, own))
            except (TooLargeError, AccuracyError) as error:
                step = self._after(count - 1).engine.population.dt
                obstacle = f"Continuous time needs steps of {step:.2g} ms, out of reach: {error}"
                if best is None:
                    raise type(error)(f"{obstacle} Or give the population a dt.") from None
                break
            if count < (held or _STEPS_AT_ONCE):
                continue
            values, of_step, of_rest = _extrapolated([x.found for x in tries[-_STEPS_AT_ONCE:]])
            (_, _, level), scales, own_obstacle = tries[-1]
            errors = np.hypot(of_step, of_rest) * (not held)
            best, needed = Converged(values, errors, level), count
            if worst(errors, scales) <= self.tol:
                break
            if worst(of_step, scales) < worst(of_rest, scales) > self.tol:
                obstacle = own_obstacle
                break
        assert best is not None
        self._reached[task.what].append(needed)
        return Attempt(best, scales, obstacle)


def _extrapolated(results: list[Converged]) -> tuple[Any, Any, Any]:
    """Return the limit of three `results`, its error from the step, and that from all else."""
    gain = float(tuning.STEP_GAIN)
    earlier, later = np.array([[-1, gain, 0], [0, -1, gain]]) / (gain - 1)
    correction = (later - earlier) / (gain**1.5 - 1)
    values, errors = (np.array([x[k] + 0 * np.real(x.values) for x in results]) for k in (0, 1))
    weights = later + correction
    return (
        np.tensordot(weights, values, 1)[()],
        STEP_SAFETY * np.abs(np.tensordot(correction, values, 1)),
        np.sqrt(np.tensordot(weights**2, errors**2, 1)),
    )
