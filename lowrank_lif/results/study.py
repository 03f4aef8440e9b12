"""The table of a convergence study."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .plot import draw_study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {
    "covariance_error": "relative error of the covariance",
    "rate_error": "relative error of the rate",
    "negative_mass": "negative mass",
    "statistic_error": "relative error of the statistic",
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


class StatisticRow(NamedTuple):
    """The same for a statistic of the user's choice."""

    basis: str
    rank: int
    statistic_error: float = np.nan
    note: str = ""


@dataclass(frozen=True, repr=False)
class ConvergenceStudy:
    """The table that `convergence_study` returns. It prints, plots, and iterates over `rows`.

    Attributes
    ----------
    rows : tuple of named tuples
        Each has ``basis``, ``rank``, ``rate_error``, ``covariance_error``, ``negative_mass``,
        ``eigenvalue`` (the modulus of the reduced operator's leading one) and ``note``. With a
        `statistic`, ``statistic_error`` stands in place of those four figures.
    """

    rows: tuple[Any, ...]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        width = max(len("basis"), *(len(row.basis) for row in self))
        names = self.rows[0]._fields[2:-1]
        heads = [x + " - 1" if x == "eigenvalue" else x.replace("_", " ") for x in names]
        lines = ["  ".join([f"{'basis':<{width}}", "rank", *heads, "note"])]
        for row in self:
            figures = (getattr(row, name) - (name == "eigenvalue") for name in names)
            cells = [f"{x:>{len(head)}.1e}" for x, head in zip(figures, heads, strict=True)]
            lines.append("  ".join([f"{row.basis:<{width}}", f"{row.rank:>4}", *cells, row.note]))
        return "\n".join(line.rstrip() for line in lines)

    def plot(
        self, ax: "Axes | None" = None, *, column: str = "covariance_error", **style: object
    ) -> "Axes":
        """Draw a column against the rank, one line a basis. Crosses at the top mark failures.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        column : {"covariance_error", "rate_error", "negative_mass"}
            A study of a `statistic` has only its error, which is then drawn.
        **style
            Passed on to the lines.

        Returns
        -------
        matplotlib.axes.Axes
        """
        columns = tuple(name for name in _LABELS if name in self.rows[0]._fields)
        column = columns[0] if column == "covariance_error" else column
        if column not in columns:
            raise ValueError(f"column={column!r} cannot be drawn: choose from {columns}.")
        points = [(row.basis, row.rank, getattr(row, column)) for row in self]
        return draw_study(points, _LABELS[column], ax, **style)
