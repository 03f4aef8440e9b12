"""From a result with its error budget to what users get."""

from typing import TypedDict, TypeVar

from .._refinement import Budgeted, ErrorBudget
from ..results.classes import Estimate

T = TypeVar("T")


class ErrorFields(TypedDict):
    """The fields of a `Result` that tell its error."""

    error: float
    budget: ErrorBudget


def error_of(found: Budgeted[T], entries: slice = slice(None)) -> ErrorFields:
    """Return the largest error of some `entries`, and its parts."""
    budget = found.budget(entries)
    return {"error": budget.total, "budget": budget}


def estimate(found: Budgeted[T], value: float) -> Estimate:
    """Return `value` with the error of `found`."""
    return Estimate(value, **error_of(found))
