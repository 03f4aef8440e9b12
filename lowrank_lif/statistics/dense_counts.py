"""The number of spikes that a few neurons fire in a window, from their dense joint system.

A circuit needs that for any window: a spike in flight ties one neuron's count to another's state.
"""

from collections.abc import Sequence

import numpy as np

from .. import tuning
from .._errors import AccuracyError
from .._resources import TooLargeError
from ..convergence.engine import Engine
from ..convergence.resolution import Resolution
from ..convergence.systems import INTERVALS, Purpose
from ..neuron.level import Level
from ..tensor.solvers.counting_chain import CountingChain
from ..tensor.solvers.event_counts import count_law
from ..tuning import Fitted

# In time constants, the window in which further spikes are quick ones, which need fine states.
SHORT_WINDOW: Fitted[float] = 1.5


def are_counted_densely(engine: Engine, part: Sequence[int], steps: int) -> bool:
    """Tell whether to count these neurons so, and not with a low-rank tensor for each step."""
    if engine.wiring.is_reached(*part):
        return True
    longest = tuning.LOW_RANK_WINDOWS.get(len(part), np.inf)
    return engine.choices.is_adaptive and steps > longest


def for_counts(resolution: Resolution) -> Resolution:
    """Return that of the stationary system: rare counts need a larger basis, but no finer mesh."""
    coarser, gain = resolution.coarser and for_counts(resolution.coarser), tuning.LEVEL_GAIN
    return Resolution(
        resolution.level, resolution.basis / gain, resolution.solver / gain, (), coarser
    )


def dense_counts(
    engine: Engine, part: Sequence[int], copies: Sequence[int], steps: int, resolution: Resolution
) -> np.ndarray:
    """Return the law of the count in `steps` steps. Each neuron's spike counts for its `copies`."""
    level = resolution.level

    def solve() -> np.ndarray:
        # Rare counts need a larger basis than the covariances do, but no finer mesh.
        purpose = _purpose(engine, part, steps, level)
        system, core = engine.solved(part, for_counts(resolution), purpose)
        firing = [mode.spiking_part(np.eye(mode.size)).T for mode in system.modes]
        chain = CountingChain(system.solver, core, firing, copies)
        # The first level's error sets the second's estimate, so a rough law there costs a level.
        tol = resolution.solver
        law = count_law(chain, steps, tol, tuning.SMALLEST_COUNT)
        return law / law.sum()

    chains = (engine.chain(neuron, level) for neuron in part)
    return engine.solutions.on_chains(
        ("dense counts", part, copies, steps, resolution), chains, solve
    )


def with_finer_mean(
    law: np.ndarray,
    engine: Engine,
    part: Sequence[int],
    copies: Sequence[int],
    steps: int,
    level: Level,
) -> list[np.ndarray]:
    """Return `law` tilted to the mean count of the rates two levels up, and a check on it.

    Far tails magnify an error in a rate tens of times, and a rate alone is cheap to refine. The
    check allows for errors that only halve from level to level.
    """

    def mean(level: Level) -> float:
        chains = (engine.chain(i, level) for i in part)
        return steps * np.dot(copies, [x.rate and x.rate / (1 + x.rate_excess) for x in chains])

    try:
        rough, fine = mean(level.finer()), mean(level.finer().finer())
    except (TooLargeError, AccuracyError):
        return [law, law]
    return [_tilted(law, fine), _tilted(law, fine + tuning.UNCONFIRMED * (fine - rough))]


def _tilted(law: np.ndarray, mean: float) -> np.ndarray:
    """Return `law` times the exponential that takes it to a nearby `mean`, to first order."""
    counts = np.arange(len(law))
    deviations, shift = counts - counts @ law, mean - counts @ law
    if not abs(shift) < tuning.MEANINGLESS * (variance := deviations**2 @ law):
        return law
    tilted = law * np.exp(shift / variance * deviations)
    return tilted / tilted.sum()


def _purpose(engine: Engine, part: Sequence[int], steps: int, level: Level) -> Purpose:
    if engine.wiring.is_reached(*part):
        return INTERVALS
    # Quick further spikes need nearly all states, and a pair can afford them for a short time.
    is_whole = len(part) == 2 and is_short(engine, part, steps, level)
    return INTERVALS if is_whole else INTERVALS._replace(window=steps)


def is_short(engine: Engine, part: Sequence[int], steps: int, level: Level) -> bool:
    """Tell whether a neuron that fires again within so many steps does so quickly."""
    return steps < SHORT_WINDOW * max(engine.chain(i, level).time_constant for i in part)
