"""Where no digest can vouch for stored points, two of them are computed again and compared."""

import json
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .._errors import warn
from ..results.labelled import Labelled
from .names import Names
from .point import Outcome

# How far, relative to itself, a number that states no error may move: more than round-off does
# between machines, and less than any tolerance that is usually asked for.
_ROUND_OFF = 1e-6
# A random number must lie within so many ranges of the mean of so many runs. A normal one fails
# that about once in a thousand times.
_RANGES, _RUNS = 3.0, 6

Compute = Callable[[Sequence[int]], list[Outcome]]


def disagreement(stored: Mapping[int, Outcome], compute: Compute) -> tuple[int, str] | None:
    """Compute two of the `stored` points again, and return one that differs, with the reason.

    They are the first and the last, which differ in most keywords. Zeros and NaN would agree
    under many functions, so points with the most variables that hold other numbers go first.
    """
    telling = {k: sum(map(_is_telling, each.variables.values())) for k, each in stored.items()}
    most = max(telling.values())
    first = min(k for k in stored if telling[k] == most)
    last = max(stored, key=lambda k: (k != first, telling[k], k))
    points = sorted({first, last})
    for point, fresh in zip(points, compute(points), strict=True):
        runs = [fresh]
        if _difference(stored[point], runs):
            runs += compute([point])
            if _spelled(runs[0]) != _spelled(runs[1]):  # the function is random, or measures time
                runs += compute([point] * (_RUNS - len(runs)))
            if reason := _difference(stored[point], runs):
                return point, reason
            warn(
                "The function's results vary from run to run, so the stored points could be "
                "confirmed only within that scatter. Seed it to have them confirmed in full.",
                UserWarning,
            )
    return None


def _spelled(outcome: Outcome) -> list[tuple[str, bytes]]:
    return [
        (_form(each), b"" if each.values.dtype.hasobject else each.values.tobytes())
        for each in outcome.variables.values()
    ]


def _is_telling(variable: Labelled) -> bool:
    return variable.values.dtype.hasobject or bool(np.nan_to_num(variable.values).any())


def _difference(stored: Outcome, runs: Sequence[Outcome]) -> str:
    """Say how `stored` differs from new `runs` of its point, or return "" if it does not."""
    for run in runs:
        if run.failure:
            return f"the function fails ({run.failure})"
        if set(run.variables) != set(stored.variables):
            return f"the function returns {list(run.variables)}, for {list(stored.variables)}"
    for name, old in stored.variables.items():
        if name.endswith("_error") and name.removesuffix("_error") in stored.variables:
            continue
        new = [run.variables[name] for run in runs]
        if len(forms := set(map(_form, new))) > 1:
            continue  # such as a time stamp, or a list of random length
        if forms != {_form(old)}:
            return f"{name!r} has another shape, other labels or another content"
        if not old.values.dtype.hasobject:
            values = np.array([1.0 * each.values for each in new])
            if (far := _is_far(1.0 * old.values, values, _allowance(name, stored))).any():
                return f"{name!r} is {values[0][far][0]:.8g}, for {1.0 * old.values[far][0]:.8g}"
    return ""


def _form(variable: Labelled) -> str:
    """Spell all of a variable but its numbers, and the words that describe them."""
    values, dimensions, attrs = variable
    if values.dtype.hasobject:
        return Names()(values.item())
    axes = [(name, x is None or list(map(_rounded, x))) for name, x, _ in dimensions]
    labels = [{**each, "long_name": ""} for each in (attrs, *(x.attrs for x in dimensions))]
    return json.dumps([values.shape, axes, labels], default=str)


def _rounded(point: object) -> str:
    return f"{point:.6g}" if isinstance(point, float) else str(point)


def _allowance(name: str, stored: Outcome) -> np.ndarray:
    """Return how far a stored variable may be from the new one: by the error that it states.

    The sum of both errors would let pass a correction by nearly twice the tolerance.
    """
    variables = stored.variables
    owner = name.removesuffix("_synchrony").removesuffix("_refractory")
    owner = name if f"{name}_error" in variables else owner
    size = abs(np.nan_to_num(1.0 * variables[name].values, posinf=0.0, neginf=0.0))
    least = 1e-12 * size.max(initial=0.0)
    error = variables.get(f"{owner}_error")
    if error and error.values.dtype.kind == "f" and np.isfinite(error.values).all():
        if owner == name and error.values.shape in ((), size.shape):
            return np.maximum(error.values, least)
        if owner != name and owner in variables:  # a number that a result states beside its values
            scale = abs(variables[owner].values).max(initial=0.0) or np.inf
            return size * max(error.values.max() / scale, _ROUND_OFF)
    return _ROUND_OFF * size * (variables[name].values.dtype.kind in "fc") + least


def _is_far(old: np.ndarray, runs: np.ndarray, allowance: np.ndarray) -> np.ndarray:
    """Mark the entries that the allowance and the scatter of the `runs` do not explain."""
    with np.errstate(invalid="ignore"):
        is_same = ((runs == old) | (np.isnan(runs) & np.isnan(old))).any(axis=0)
        scatter = np.nan_to_num(abs(runs[:, None] - runs).max(axis=(0, 1)))
        # Of many entries some scatter little by luck, so each that varies gets the largest range.
        allowance = allowance + _RANGES * scatter.max(initial=0.0) * (scatter > 0)
        return np.asarray(~is_same & ~(abs(old - runs.mean(axis=0)) <= allowance))
