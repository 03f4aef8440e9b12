"""Parameters that move the population in steps, so that a fit has no slope to follow."""

import numpy as np

from .._errors import collected_warnings
from ..model.population import Population
from .bounds import INFEASIBLE, Build

# Changes of a parameter, as shares of its size: one far below any step, and one far above.
_TINY, _LARGE = 1e-6, 0.5


def moves_in_steps(
    build: Build, x: np.ndarray, start: np.ndarray, bounds: np.ndarray, k: int, name: str
) -> str:
    """Say why parameter k, of this `name`, moves in steps near `x`; nothing if it does not."""
    # A fit may end very near 0, which says nothing of the parameter's scale.
    size = max(abs(x[k]), abs(start[k]) or 1.0)

    def moved(*shares: float) -> list[Population]:
        values = (x[k] + share * size for share in shares)
        inside = (value for value in values if bounds[0, k] <= value <= bounds[1, k])
        found = (_built(build, np.where(np.arange(len(x)) == k, value, x)) for value in inside)
        return [population for population in found if population is not None]

    (here,), near = moved(0.0), moved(-_TINY, _TINY)
    if here.dt and any(_refractory_times(other) != _refractory_times(here) for other in near):
        subject = "t_ref" if name == "t_ref" else f"{name} sets t_ref, which"
        return (
            f"{subject} moves in steps of dt={here.dt:g} ms, so its value and error depend on the "
            "start. Build the population with dt=0, where it moves smoothly; or fit the other "
            "parameters at each whole number of steps."
        )
    if here in near and any(other != here for other in moved(-_LARGE, _LARGE)):
        return (
            f"{name} moves in steps, as build rounds or clips it, so its value and error depend on "
            "the start. Fit the other parameters at each of its values."
        )
    return ""


def _built(build: Build, x: np.ndarray) -> Population | None:
    try:
        with collected_warnings():
            return build(x)
    except INFEASIBLE:
        return None


def _refractory_times(population: Population) -> list[float]:
    return [getattr(cell, "t_ref", 0.0) for cell in population.neurons]
