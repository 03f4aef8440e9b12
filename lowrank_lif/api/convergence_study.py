"""How the error of a statistic falls with the rank, for any bases."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from .._errors import AccuracyError, collected_warnings
from .._progress import status, with_progress
from .._refinement import Sizes
from .._resources import TooLargeError, one_blas_thread
from ..convergence.choices import Choices
from ..convergence.engine import Engine
from ..convergence.error_control import ErrorControl
from ..convergence.needs import Needs
from ..model.checks import integer, neuron_numbers
from ..model.extensions.composite import Composite
from ..model.population import Population, require_steps
from ..neuron.mesh.uniform import Mesh
from ..results.study import ConvergenceStudy, StatisticRow, StudyRow
from ..statistics import moments, voltages
from ..statistics.conditioning import Conditioning, Lags
from ..tensor.formats.lowrank import LowRank
from .reduction import Reduction
from .state import State, solve


@status("convergence_study")
def convergence_study(
    population: Population,
    ranks: Sequence[int] = (5, 10, 20, 30, 50),
    bases: object = ("balanced", "right_singular", "left_singular", "eigen"),
    *,
    mesh: Mesh | None = None,
    neurons: Sequence[int] = (0, 1),
    max_lag: float = 50.0,
    reference: str = "full",
    tol: float = 1e-3,
    statistic: Callable[[State], object] | None = None,
) -> ConvergenceStudy:
    """Measure the error of rates and covariances, or of any statistic, by basis and rank.

    A point that is unstable or too large is recorded with the reason, and the study goes on.
    A basis that cannot reach a rank is recorded with the one that it has, and with the reason.

    Parameters
    ----------
    population : Population
    ranks : sequence of int
    bases : list or dict
        Each is a `basis` as `solve` takes it. The keys of a dict are the labels.
    mesh : Mesh, optional
        By default, the adaptive mesh for `tol`.
    neurons : sequence of int
        Two or more that share input or have synapses. They are solved together with all that reach
        them, and their worst pair counts.
    max_lag : float
        The covariance is compared at all lags up to this, ms.
    reference : {"full", "adaptive"}
        What the errors are measured against. "full" is the unreduced chain on the same mesh, and
        shows the truncation alone. "adaptive" is the solution to ``tol / 10``: it shows the mesh's
        error too, and serves where the unreduced chain is too large, as it mostly is with further
        variables.
    tol : float
    statistic : callable, optional
        Takes a `State` of any number of neurons, and returns what to compare in place of rates and
        covariances: a number, an array, a result, a low-rank tensor, or a list or dict of those.
        `neurons` and `max_lag` are then not used.

    Returns
    -------
    ConvergenceStudy
        Errors are relative, as `tol` is: the zero lag and the rest each on their own scale.
        Each part of a `statistic` is on that of its largest magnitude, and a tensor on its norm.
    """
    if isinstance(population, Composite):
        raise TypeError(
            "A convergence study takes a Population, as a Composite finds its own basis. Solve it "
            "with each rank, and read the error of each result."
        )
    tol = solve(population, tol, mesh=mesh).tol  # which checks all three
    require_steps(population, "A convergence study")
    if reference not in ("full", "adaptive"):
        raise ValueError(f'reference={reference!r} is not known: choose "full" or "adaptive".')
    if statistic is not None and not callable(statistic):
        raise TypeError(
            f"statistic must be a function of a state, such as lambda state: state.cv, "
            f"not {statistic!r:.80}."
        )
    ranks = [integer("ranks", rank, minimum=1) for rank in (ranks if np.ndim(ranks) else [ranks])]
    labelled = _labelled(bases)
    if not ranks or not labelled:
        raise ValueError(f"ranks={ranks} and bases={bases!r} must each have at least one entry.")
    control = ErrorControl(
        Engine(population, Choices(mesh, "balanced", (1,) * len(population))), tol
    )

    def engine_of(basis: object, rank: int) -> Engine:
        each = (rank,) * len(population)
        shares_gramians = isinstance(basis, str) and basis == "balanced"
        shared = control.engine.systems.bases if shares_gramians else None
        return Engine(population, Choices(mesh, basis, each, tol), shared_bases=shared)

    for basis in labelled.values():
        engine_of(basis, 1)  # a misspelt name is refused before any work
    study = (
        _UsersStatistic(statistic, tol) if statistic else _Covariances(control, neurons, max_lag)
    )
    if reference == "adaptive":
        right = study.converged(solve(population, tol / 10))
    else:
        try:
            right = study.measured(engine_of("full", 1))
        except TooLargeError as error:
            raise TooLargeError(f'{error} Here, use reference="adaptive".') from None

    def row(label: str, rank: int) -> Any:
        with collected_warnings() as caught:
            try:
                figures = study.errors(engine := engine_of(labelled[label], rank), right)
            except (AccuracyError, ValueError) as error:
                return study.row(label, rank, note=str(error))
        if shortfalls := [note for note in engine.systems.reached_ranks.values() if note]:
            rank = max(engine.systems.reached_ranks)
        if not engine.systems.reached_ranks:
            shortfalls = ["No neuron was reduced, so the rank has no effect."]
        notes = [*shortfalls[:1], *[note for note in caught if note not in shortfalls][:1]]
        return study.row(label, rank, *figures, " ".join(notes))

    points = [(label, rank) for label in labelled for rank in ranks]
    return ConvergenceStudy(
        tuple(row(*point) for point in with_progress(points, len(points), "rows"))
    )


def _labelled(bases: object) -> dict[str, object]:
    if isinstance(bases, Mapping):
        return {str(label): basis for label, basis in bases.items()}
    found: dict[str, object] = {}
    for k, basis in enumerate(bases if isinstance(bases, list | tuple) else [bases]):
        label = basis if isinstance(basis, str) else getattr(basis, "__name__", f"basis {k}")
        found[f"{label} {k}" if label in found else label] = basis
    return found


class _Covariances:
    """The rates (Hz) of `neurons`, and the covariance (Hz²) of each pair that shares input."""

    row: Any = StudyRow

    def __init__(self, control: ErrorControl, neurons: Sequence[int], max_lag: float) -> None:
        if np.ndim(neurons) != 1 or len(neurons) < 2:
            raise ValueError(f"neurons={neurons!r} must be two neurons or more, such as (0, 1).")
        self._named = named = neuron_numbers(list(neurons), len(control.population))
        self._resolution, self._max_lag = control.usual, max_lag
        self._steps, parts = moments.lag_steps(control, max_lag), control.engine.wiring.components
        voltages.require_distinct(control.engine, named, "a convergence study")
        moments.require_spikes(control.at(Needs(named)), named, "a convergence study")
        if len(parts(named)) > 1:
            raise ValueError(f"Some of neurons={named} share no input: name only those that do.")
        control.engine.groups(named)  # which refuses at once a circuit that is too large
        self._group = tuple(control.engine.wiring.connections.upstream(named))
        pairs = combinations(range(len(named)), 2)
        self._pairs = [(i, j) for i, j in pairs if len(parts((named[i], named[j]))) == 1]

    def converged(self, state: State) -> tuple[np.ndarray, list[np.ndarray]]:
        pairs = ((self._named[i], self._named[j]) for i, j in self._pairs)
        curves = [state.covariance(i, j, self._max_lag).values for i, j in pairs]
        return state.rates[list(self._named)], curves

    def measured(self, engine: Engine) -> tuple[np.ndarray, list[np.ndarray]]:
        lags, scale = Lags(self._steps, 0), 1000 / engine.population.dt
        with one_blas_thread():
            solved = engine.solved(self._group, self._resolution)
            at_steps = Conditioning(solved, central=True).at_steps
            curves = [scale**2 * at_steps(dict(enumerate(pair)), lags) for pair in self._pairs]
            rates = [solved.alone(k).rate for k in range(len(self._named))]
        return scale * np.array(rates), curves

    def errors(self, engine: Engine, right: Any) -> tuple[float, ...]:
        (rates, curves), reduction = (
            self.measured(engine),
            Reduction(engine, self._group, self._resolution),
        )
        kinds = [kind for kind in (self._steps == 0, self._steps != 0) if kind.any()]
        pairs = zip(curves, right[1], strict=True)
        worst = max(_relative_error(a[kind], b[kind]) for a, b in pairs for kind in kinds)
        rate_error = float(np.abs(rates / right[0] - 1).max())
        return rate_error, worst, reduction.negative_mass, abs(reduction.eigenvalue)


class _UsersStatistic:
    """What the user's `function` returns of a state."""

    row: Any = StatisticRow

    def __init__(self, function: Callable[[State], object], tol: float) -> None:
        self.converged, self._tol = function, tol

    def measured(self, engine: Engine) -> object:
        state = State.__new__(State)
        state._control = _Unjudged(engine, self._tol)
        return self.converged(state)

    def errors(self, engine: Engine, right: object) -> tuple[float]:
        return (_relative_error(self.measured(engine), right),)


class _Unjudged(ErrorControl):
    """It leaves the errors of a fixed basis to the study, which spares a solution for each."""

    def judged(self, name: str, choices: str, errors: Callable[[], Sizes], scales: Sizes) -> Sizes:
        return 0.0


def _relative_error(found: Any, right: Any) -> float:
    """Return the largest error of any part, on that part's scale."""
    if isinstance(right, LowRank):
        return (found - right).norm() / (right.norm() or 1.0)
    if isinstance(right, Mapping):
        return max(_relative_error(found[key], part) for key, part in right.items())
    if isinstance(right, list | tuple):
        return max(_relative_error(*pair) for pair in zip(found, right, strict=True))
    found, right = (np.asarray(getattr(x, "values", x)) for x in (found, right))
    if right.dtype.kind not in "biufc" or not right.size:
        raise TypeError(f"statistic must return numbers or results, not {right!r:.80}.")
    if found.ndim == right.ndim == 1:  # a distribution of counts ends where the rest is negligible
        size = max(len(found), len(right))
        found, right = (np.pad(x, (0, size - len(x))) for x in (found, right))
    if not np.isfinite(found - right).all():
        raise ValueError("The statistic is not finite.")
    return float(np.abs(found - right).max() / (np.abs(right).max() or 1.0))
