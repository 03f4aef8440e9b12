"""How the error of a pair's statistics falls with the rank, for any bases."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._errors import AccuracyError, collected_warnings
from .._resources import TooLargeError, one_blas_thread, with_progress
from ..convergence.engine import Engine
from ..convergence.error_control import ErrorControl
from ..model.checks import integer, neuron_numbers
from ..model.population import Population, require_steps
from ..model.variables import require_one_variable
from ..neuron.level import Level
from ..neuron.mesh.uniform import Mesh
from ..results.plot import draw_study
from ..statistics import moments, voltages
from ..statistics.conditioning import Conditioning
from .reduction import Reduction
from .state import solve

_LABELS = {
    "covariance_error": "relative error of the covariance",
    "rate_error": "relative error of the rate",
    "negative_mass": "negative mass",
}


class StudyRow(NamedTuple):
    """One basis at one rank. A point that failed has NaN for its figures, and `note` says why."""

    basis: str
    rank: int
    rate_error: float = np.nan
    covariance_error: float = np.nan
    negative_mass: float = np.nan
    eigenvalue: float = np.nan
    note: str = ""


@dataclass(frozen=True, repr=False)
class ConvergenceStudy:
    """The table that `convergence_study` returns. It prints, plots, and iterates over `rows`.

    Attributes
    ----------
    rows : tuple of named tuples
        Each has ``basis``, ``rank``, ``rate_error``, ``covariance_error``, ``negative_mass``,
        ``eigenvalue`` (the modulus of the reduced operator's leading one) and ``note``.
    """

    rows: tuple[StudyRow, ...]

    def __iter__(self) -> Iterator[StudyRow]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        width = max(len("basis"), *(len(row.basis) for row in self))
        heads = "rank  rate error  covariance error  negative mass  eigenvalue - 1  note"
        lines = [
            f"{row.basis:<{width}}  {row.rank:>4}{row.rate_error:>12.1e}"
            f"{row.covariance_error:>18.1e}{row.negative_mass:>15.1e}{row.eigenvalue - 1:>16.1e}"
            f"  {row.note}".rstrip()
            for row in self
        ]
        return "\n".join([f"{'basis':<{width}}  {heads}", *lines])

    def plot(self, ax: Any = None, *, column: str = "covariance_error", **style: Any) -> Any:
        """Draw a column against the rank, one line a basis. Crosses at the top mark failures.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        column : {"covariance_error", "rate_error", "negative_mass"}
        **style
            Passed on to the lines.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if column not in _LABELS:
            raise ValueError(f"column={column!r} cannot be drawn: choose from {tuple(_LABELS)}.")
        points = [(row.basis, row.rank, getattr(row, column)) for row in self]
        return draw_study(points, _LABELS[column], ax, **style)


def convergence_study(
    population: Population,
    ranks: Sequence[int] = (5, 10, 20, 30, 50),
    bases: Any = ("balanced", "right_singular", "left_singular", "eigen"),
    *,
    mesh: Mesh | None = None,
    neurons: Sequence[int] = (0, 1),
    max_lag: float = 50.0,
    reference: str = "full",
    tol: float = 1e-3,
) -> ConvergenceStudy:
    """Measure the error of a pair's rates and covariance, for each basis at each rank.

    A point that is unstable or too large is recorded with the reason, and the study goes on.

    Parameters
    ----------
    population : Population
    ranks : sequence of int
    bases : list or dict
        Each is a `basis` as `solve` takes it. The keys of a dict are the labels.
    mesh : Mesh, optional
        By default, the adaptive mesh for `tol`.
    neurons : pair of int
        Two neurons that share some input.
    max_lag : float
        The covariance is compared at all lags up to this, ms.
    reference : {"full", "adaptive"}
        What the errors are measured against. "full" is the unreduced chain on the same mesh, and
        shows the truncation alone. "adaptive" is the solution to ``tol / 10``: it shows the mesh's
        error too, and serves where the unreduced chain is too large.
    tol : float

    Returns
    -------
    ConvergenceStudy
        Errors are relative, as `tol` is: the zero lag and the rest each on their own scale.
    """
    tol = solve(population, tol, mesh=mesh).tol  # which checks all three
    require_steps(population, "A convergence study")
    if population._active_synapses:
        raise ValueError(
            "A convergence study is of neurons without synapses. For a circuit, compare the "
            "results of solve(population, rank=...) at several ranks."
        )
    control = ErrorControl(Engine(population, mesh, "balanced", (1,) * len(population)), tol)
    if np.shape(neurons) != (2,):
        raise ValueError(f"neurons={neurons!r} must be two neurons, such as (0, 1).")
    pair, steps = (
        neuron_numbers(list(neurons), len(population)),
        moments.lag_steps(control, max_lag),
    )
    voltages.require_distinct(control.engine, pair, "a convergence study")
    moments.require_spikes(control, pair, "a convergence study")
    if len(control.engine.wiring.components(pair)) > 1:
        raise ValueError(f"neurons={pair} share no input, so rank 1 is exact: name two that do.")
    ranks = [integer("ranks", rank, minimum=1) for rank in (ranks if np.ndim(ranks) else [ranks])]
    labelled = _labelled(bases)
    if not ranks or not labelled:
        raise ValueError(f"ranks={ranks} and bases={bases!r} must each have at least one entry.")

    def engine_of(basis: Any, rank: int) -> Engine:
        each = (rank,) * len(population)
        shares_gramians = isinstance(basis, str) and basis == "balanced"
        solutions = control.engine.solutions if shares_gramians else None
        return Engine(population, mesh, basis, each, tol, solutions)

    for basis in labelled.values():
        engine_of(basis, 1)  # a misspelt name is refused before any work
    if reference == "adaptive":
        exact = solve(population, tol / 10)
        right = exact.rates[list(pair)], exact.covariance(pair[0], pair[1], max_lag).values
    elif reference == "full":
        require_one_variable(population, 'reference="full"', pair, 'Take reference="adaptive".')
        try:
            right = _statistics(engine_of("full", 1), control.second, pair, steps)
        except TooLargeError as error:
            raise TooLargeError(f'{error} Here, use reference="adaptive".') from None
    else:
        raise ValueError(f'reference={reference!r} is not known: choose "full" or "adaptive".')

    points = [(label, rank) for label in labelled for rank in ranks]
    return ConvergenceStudy(
        tuple(
            _row(label, rank, engine_of(labelled[label], rank), control.second, pair, steps, right)
            for label, rank in with_progress(points, len(points), "convergence study")
        )
    )


def _labelled(bases: Any) -> dict[str, Any]:
    if isinstance(bases, Mapping):
        return {str(label): basis for label, basis in bases.items()}
    found: dict[str, Any] = {}
    for k, basis in enumerate(bases if isinstance(bases, list | tuple) else [bases]):
        label = basis if isinstance(basis, str) else getattr(basis, "__name__", f"basis {k}")
        found[f"{label} {k}" if label in found else label] = basis
    return found


def _statistics(
    engine: Engine, level: Level, pair: tuple[int, ...], steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the two rates (Hz) and the covariance (Hz²), with no check of their accuracy."""
    with one_blas_thread():
        solved, scale = engine.solved(pair, level), moments.per_second(engine)
        covariance = Conditioning(solved, central=True).at_steps(
            [0, 1], [steps, np.zeros_like(steps)]
        )
    return scale * np.array([mode.rate for mode in solved.system.modes]), scale**2 * covariance


def _row(
    label: str,
    rank: int,
    engine: Engine,
    level: Level,
    pair: tuple[int, ...],
    steps: np.ndarray,
    right: tuple[np.ndarray, np.ndarray],
) -> StudyRow:
    with collected_warnings() as caught:
        try:
            rates, covariance = _statistics(engine, level, pair, steps)
            reduction = Reduction(engine, pair, level)
            diagnostics = reduction.negative_mass, abs(reduction.eigenvalue)
        except (AccuracyError, ValueError) as error:
            return StudyRow(label, rank, note=str(error))
    misses, kinds = np.abs(covariance - right[1]), (steps == 0, steps != 0)
    worst = max(misses[k].max() / (np.abs(right[1][k]).max() or 1.0) for k in kinds if k.any())
    rate_error = float(np.abs(rates / right[0] - 1).max())
    note = caught[0] if caught else ""
    return StudyRow(label, rank, rate_error, float(worst), *diagnostics, note)
