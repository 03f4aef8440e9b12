"""`sweep`, and what it tells the user afterwards."""

import inspect
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing, nullcontext
from typing import TYPE_CHECKING

from .._errors import warn
from .._optional import require
from .._progress import line_erased, status, with_progress
from .dataset import assemble
from .grid import ParameterGrid
from .point import Notice, Outcome
from .store import Store

if TYPE_CHECKING:
    from distributed import Client
    from xarray import Dataset


@status("sweep")
def sweep(
    function: Callable[..., object],
    grid: Mapping[str, Iterable[object]],
    executor: "Executor | Client | None" = None,
    store: str | os.PathLike[str] | None = None,
) -> "Dataset":
    """Call `function` with every combination of the grid's values, in parallel.

    Parameters
    ----------
    function : callable
        Takes the grid's keys as keywords. It returns a number, an array, a result, or a dict of
        them. It may be a lambda or a closure, and runs on one BLAS thread.
    grid : dict
        The values of each keyword: numbers, strings, quantities or any objects.
    executor : dask.distributed.Client or concurrent.futures.Executor, optional
        Where the points run. By default, in one process for each core of this machine.
    store : str or path-like, optional
        A directory that keeps each point as it finishes. Run again, on any grid of the same
        keywords, it computes only the missing and the failed points. Another function's is refused.
        After an upgrade, two stored points are computed again to confirm the rest. `load` reads it.

    Returns
    -------
    xarray.Dataset
        One dimension a keyword, and one variable for each key that the function returns, or
        ``value`` if it returns no dict. Errors are in ``<name>_error``. Times, voltages and rates
        are in ms, mV and Hz. The coordinates ``failure`` and ``warnings`` hold text for each
        point, which is empty if all went well.

    Warns
    -----
    UserWarning
        If points raised an exception or crashed their worker; their values are NaN. The
        function's own warnings, such as `AccuracyWarning`, are repeated when the sweep ends.
    """
    # Importing the library should not pay for the machinery of processes.
    from .workers import check_executor, run

    points = ParameterGrid(grid)
    check_executor(executor)
    _check_function(function, points)
    xarray = require("xarray", "sweep")
    is_remote = not isinstance(executor, ThreadPoolExecutor | None)
    kept = None if store is None else Store(store, points, is_remote)

    def again(some: Sequence[int]) -> list[Outcome]:
        finished = with_progress(run(function, points, some, executor), len(some), "store check")
        return [outcome for _, outcome in sorted(finished, key=lambda each: each[0])]

    with kept.resumed(function, again) if kept else nullcontext(dict[int, Outcome]()) as found:
        missing = [point for point in range(points.size) if point not in found]
        with closing(run(function, points, missing, executor)) as finished:
            for point, outcome in with_progress(finished, len(missing), "points"):
                found[point] = outcome
                if kept:
                    kept.keep(point, outcome)
    outcomes = [found[point] for point in range(points.size)]
    dataset = assemble(xarray, points, outcomes)
    if kept:
        kept.report()
    _repeat_warnings(points, outcomes)
    if failed := [point for point, outcome in enumerate(outcomes) if outcome.failure]:
        warn(
            f"{len(failed)} of {points.size} points failed; the dataset's coordinate 'failure' has "
            f"each reason. At {points.label(failed[0])}: {outcomes[failed[0]].failure}",
            UserWarning,
        )
    return dataset


def _check_function(function: object, grid: ParameterGrid) -> None:
    if not callable(function):
        raise TypeError(f"function must be callable, not {function!r:.80}.")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # some compiled functions have none
        return
    try:
        signature.bind(**grid.keywords(0))
    except TypeError as error:
        raise TypeError(
            f"function takes {signature}, which does not fit the grid's keywords "
            f"{', '.join(grid.axes)}: {error}."
        ) from None


def _repeat_warnings(grid: ParameterGrid, outcomes: Sequence[Outcome]) -> None:
    """Warn once for each kind: messages that differ only in their numbers are of one kind."""
    kinds: dict[tuple[type[Warning], str], dict[int, Notice]] = defaultdict(dict)
    for point, outcome in enumerate(outcomes):
        for notice in outcome.notices:
            kind = notice.category, re.sub(r"[-+]?\d[-+\d.e]*", "", notice.message)
            kinds[kind].setdefault(point, notice)
    for notices in kinds.values():
        point, notice = next(iter(notices.items()))
        place = f"At {grid.label(point)}"
        if len(notices) > 1:
            place += f", and {len(notices) - 1} more: see the dataset's coordinate 'warnings'"
        # The message leads, so that the user's filters match it as they would outside a sweep.
        text = f"{notice.message} ({place}.)"
        with line_erased():
            warnings.warn_explicit(text, notice.category, notice.filename, notice.line)
