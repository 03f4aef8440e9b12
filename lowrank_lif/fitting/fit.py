"""`fit`, and what it returns."""

import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import tuning
from .._errors import warn
from .._progress import progress_bar, status
from ..api.state import State, solve
from ..model.checks import number
from ..model.population import Population
from .data import Data
from .parts import DataPart, Measure, parts_of
from .plot import draw_fit
from .search import MOST_CHANGE, Search
from .steps import moves_in_steps

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`.

    Attributes
    ----------
    parameters, errors : dict
        The best value of each parameter, and its standard error. That is infinite for one that the
        data do not determine, and NaN if there are no errors and no more data than parameters.
    state : State
        The state of the best population.
    chi2 : float
        The sum of the squared residuals, each over its error.
    converged : bool
        Whether the minimum was reached, perhaps on a bound.
    """

    parameters: dict[str, float]
    errors: dict[str, float]
    state: State
    chi2: float
    converged: bool
    _data: Data = field(kw_only=True)
    _predicted: list[DataPart] = field(kw_only=True)

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None, **style: object) -> Any:
        """Draw the fit over the data with Matplotlib: a panel a curve, and one for single numbers.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            Where to draw, one a panel. By default, a new figure.
        **style
            Passed on to the fit's lines.

        Returns
        -------
        matplotlib.axes.Axes, or an array of them if there are several panels
        """
        return draw_fit(self._data, self._predicted, ax, style)

    def __repr__(self) -> str:
        values = ", ".join(
            f"{k} = {x:.5g} ± {self.errors[k]:.2g}" for k, x in self.parameters.items()
        )
        end = "" if self.converged else "; not converged"
        return f"<Fit: {values}; chi2 {self.chi2:.4g} on {len(self._data.values)} numbers{end}>"


@status("fit")
def fit(
    build: Callable[..., Population],
    measure: Measure,
    data: object,
    start: Mapping[str, float],
    error: object = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    *,
    tol: float = 1e-3,
) -> Fit:
    """Find the parameters of a population whose statistics match data best, by least squares.

    Parameters
    ----------
    build : callable
        ``build(**parameters)`` returns a `Population`. Where it raises a `ValueError`, or the
        statistics do not exist, the search tries a nearer point.
    measure : callable
        ``measure(state)`` returns the numbers to match: a number, an array or a result, or a list
        or dict of those. It must ask the same of every state.
    data
        The same numbers as observed; or `SpikeTrains`, to which `measure` is then applied.
    start : dict
        The first value of each parameter, as a plain number. The search is local.
    error : optional
        The data's standard errors, taken as independent: one for all, or in the form of `data`.
        By default, estimates from `SpikeTrains` bring their own, and the parameters' errors allow
        for their correlations. Other data then weigh alike, and their scatter gives the errors.
    bounds : dict, optional
        ``(low, high)`` for some of the parameters, with None for an open end.
    tol : float, default 1e-3
        As for `solve`. It should be below the data's relative errors.

    Returns
    -------
    Fit

    Warns
    -----
    AccuracyWarning
        If the search does not converge, ends on a bound, cannot tell parameters apart, or may be
        biased by sparse bins; or if a parameter moves in steps, as ``t_ref`` does unless ``dt=0``.
    """
    for name, function in (("build", build), ("measure", measure)):
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {reprlib.repr(function)}.")
    names, first, limits = _checked(start, {} if bounds is None else bounds)
    observed = Data(data, error, measure)
    if not len(observed.values):
        raise ValueError("data is empty: give at least one number to match.")

    def built(x: np.ndarray) -> Population:
        population = build(**dict(zip(names, x.tolist(), strict=True)))
        if not isinstance(population, Population):
            raise TypeError(f"build must return a Population, not {reprlib.repr(population)}.")
        return population

    with progress_bar(0, "evaluations") as advance:

        def predict(population: Population, like: State | None) -> tuple[State, list[DataPart]]:
            advance(1)
            state = like._nearby(population) if like else solve(population, tol)
            return state, parts_of("measure(state)", measure(state))

        search = Search(built, predict, observed, first, limits)
        search.run()
        refusal = search.refusal
        if len(search.undetermined(central=False)):
            search.sharpen()
    (errors, biases), converged = _standard_errors(search, observed), search.has_converged
    stepwise = [
        moves_in_steps(built, search.best.x, first, limits, k, name) for k, name in enumerate(names)
    ]
    doubts = _doubts(search, names, errors, converged, refusal, stepwise)
    if biased := [
        name for name, x, error in zip(names, biases, errors, strict=True) if abs(x) > error
    ]:
        doubts.append(
            f"The fit of {' and '.join(biased)} may be biased by more than its error, as the data "
            "have many bins with few counts. Take wider bins, or return each curve as it comes."
        )
    for message in (*search.best.warnings, *doubts):
        warn(message)
    return Fit(
        dict(zip(names, search.best.x.tolist(), strict=True)),
        dict(zip(names, errors.tolist(), strict=True)),
        search.best.state,
        float(search.residuals @ search.residuals),
        converged,
        _data=observed,
        _predicted=search.best.parts,
    )


def _checked(
    start: Mapping[str, float], bounds: Mapping[str, tuple[float | None, float | None]]
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the parameters' names, their start, and their bounds in shape (2, count)."""
    for name, given, form in (("start", start, "0.3"), ("bounds", bounds, "(0, 1)")):
        if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
            raise TypeError(f'{name} must be a dict such as {{"c": {form}}}, not {given!r:.80}.')
    if not start:
        raise ValueError('start is empty: name at least one parameter, as in {"c": 0.3}.')
    if unknown := [name for name in bounds if name not in start]:
        raise ValueError(f"bounds names {unknown}, which start lacks: choose from {list(start)}.")
    first, limits = [number(f"start[{name!r}]", start[name], "") for name in start], []
    for name, value in zip(start, first, strict=True):
        if np.asarray(pair := bounds.get(name, (None, None))).shape != (2,):
            raise TypeError(f"bounds[{name!r}]={pair!r} must be a pair (low, high).")
        low, high = (
            end if x is None or x == end else number(f"bounds[{name!r}]", x, "")
            for x, end in zip(pair, (-np.inf, np.inf), strict=True)
        )
        if not (low <= value <= high and low < high):
            raise ValueError(
                f"start[{name!r}]={value:g} must lie within its bounds ({low:g}, {high:g}), and "
                "those must differ. To fix a parameter, leave it out of start."
            )
        limits.append((low, high))
    return list(start), np.array(first), np.transpose(limits)


def _standard_errors(search: Search, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Return the parameters' standard errors, infinite if they are undetermined; and biases."""
    free, units = search.undetermined(), search.units
    known = np.linalg.qr(free.T, "complete")[0][:, len(free) :]
    weights = units[:, None] * (known @ np.linalg.pinv(search.jacobian * units @ known))
    if data.errors is not None:
        variances, biases = (f(weights / data.errors) for f in (data.variances, data.biases))
    else:
        scatter = np.sum(search.residuals**2) / (len(data.values) - known.shape[1] or np.nan)
        variances, biases = np.sum(weights**2, axis=1) * scatter, np.zeros(len(units))
    is_free = np.linalg.norm(free, axis=0) > MOST_CHANGE**2 / tuning.NEGLIGIBLE_SHARE
    return np.where(is_free, np.inf, np.sqrt(variances)), biases


def _doubts(
    search: Search,
    names: list[str],
    errors: np.ndarray,
    converged: bool,
    refusal: str,
    stepwise: list[str],
) -> list[str]:
    """Return all reasons not to take the parameters and their errors at face value.

    `stepwise` has, for each parameter, the reason why it moves in steps, if it does.
    """
    move, met = search.newton_move()
    found, ends, on_bound = [], search.best.x + move, met.any(axis=0)
    steps = " ".join(filter(None, stepwise))
    if steps and converged:
        found.append(f"The fit may have missed the minimum. {steps}")
    if not converged:
        advice = steps or "Try another start, or a tighter tol."
        if refusal and not steps:
            advice = f"Better ones may be infeasible, so give bounds. One trial gave: {refusal}"
        found.append(
            f"The fit did not converge, and its parameters are only the best so far. {advice}"
        )
    elif on_bound.any():
        listed = ", ".join(
            f"{names[k]} = {round(ends[k], 7) + 0.0:.6g}" for k in np.flatnonzero(on_bound)
        )
        found.append(
            f"The fit ends on the bound {listed}, yours or that of what can be built: the data ask "
            "for a value beyond it, and the standard errors ignore the bound."
        )
    is_idle = ~search.jacobian.any(axis=0)
    if idle := [names[k] for k in np.flatnonzero(is_idle) if not stepwise[k]]:
        found.append(
            f"The fit cannot determine {' and '.join(idle)}: the statistics do not depend on that "
            "here. Measure one that does, or try another start."
        )
    if free := [names[k] for k in np.flatnonzero(np.isinf(errors) & ~is_idle)]:
        found.append(
            f"The fit cannot tell {' and '.join(free)} apart: a change of one can be made up for "
            "by the others. Fix one of them, or measure more."
        )
    return found
