"""A user's `measure`, applied to spike trains so that whatever it computes has a scatter."""

from copy import deepcopy
from dataclasses import replace
from itertools import count

import numpy as np

from .._memo import Memo
from ..reference.estimators.spike_trains import SpikeTrains
from ..results.classes import Estimate, Result
from ..results.scatter import ArrayWithScatter, Scatter, scatter_of, with_scatter
from .parts import DataPart, Measure, parts_of


def measured(trains: SpikeTrains, measure: Measure) -> list[DataPart]:
    """Return `measure` of the `trains`.

    Where it computes new numbers from the estimates, their scatter is found by the jackknife: it is
    called again for each block of the recording that is left out.
    """
    estimates = Memo()

    def parts_without(block: int | None) -> list[DataPart]:
        return parts_of("measure(data)", measure(_Deviating(trains, estimates, block)))

    parts = parts_without(None)
    if all(scatter_of(part.given) for part in parts):
        return parts
    others = list(map(parts_without, range(trains._record.blocks)))
    for k, part in enumerate(parts):
        if not scatter_of(part.given):
            plain = np.array(part.given)
            deviations = np.array([np.asarray(other[k].given) for other in others]) - plain
            scatter = Scatter(np.linalg.norm(deviations, axis=0), deviations)
            parts[k] = part._replace(given=with_scatter(plain.view(ArrayWithScatter), scatter))
    return parts


class _Deviating:
    """A stand-in for spike trains, whose estimates are shifted as if a `block` were left out."""

    def __init__(self, trains: SpikeTrains, estimates: Memo, block: int | None) -> None:
        self._trains, self._estimates, self._block, self._calls = trains, estimates, block, count()

    def __len__(self) -> int:
        return len(self._trains)

    def __getattr__(self, name: str) -> object:
        if not callable(found := getattr(self._trains, name)):
            return self._moved(found)

        def method(*arguments: object, **named: object) -> object:
            kept = self._estimates(next(self._calls), lambda: found(*arguments, **named))
            return self._moved(deepcopy(kept))  # `measure` may change it in place

        return method

    def _moved(self, estimate: object) -> object:
        if self._block is None or not (scatter := scatter_of(estimate)):
            return estimate
        if scatter.deviations is None:
            raise ValueError("measure computes with too large an estimate: return that as it is.")
        values = np.asarray(estimate) + scatter.deviations[self._block]
        if isinstance(estimate, Result):
            return replace(estimate, values=values)
        return Estimate(values, estimate.error) if isinstance(estimate, Estimate) else values
