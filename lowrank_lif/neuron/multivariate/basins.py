"""The stable states of a neuron with further variables, which may be more than one.

Spikes or a low voltage can feed on themselves through the adaptation, and a reset on the upswing
can keep a neuron firing that could also rest. Cells around one such state never see the other. So
trials start from each rest of the mean equations, and from the reset at all values that the
adaptation can take. If they all come together, there is one state. If two groups stay apart, they
are watched until some trials change sides, which the solver can then weigh. If none do, the neuron
is refused.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ... import tuning
from ..._errors import AccuracyError
from ...inputs.wiring import DrivenNeuron
from ...tuning import Derived, Fitted, Limit
from ..voltage.tails import Tails
from .mean_field import MeanField, Rest
from .trials import RESOLUTION, Averages, Trials

# The starts from the reset, and the trials from each start. Together they take about as long as
# one trial does, as NumPy's overhead is then most of the work.
_STARTS: Limit[int] = 12
_TRIALS_A_START: Limit[int] = 32
# The time before the first averages, and the length of their first stretch, in time constants of
# the neuron. With less, trials that are still on their way to one state look like two.
SETTLING: Fitted[float] = 4.0
# ms. The time for which each of two rival states is watched, in all its trials together.
_WATCHED: Limit[float] = 1e6
# The least and most trials that share that time. More of them finish sooner, up to NumPy's limits.
_RIVAL_TRIALS: Limit[tuple[int, int]] = (128, 512)
# The least Poisson count that lies two standard deviations above 0. With fewer changes of side, a
# state lasts over four minutes, and cells would leak from it faster than the neuron does.
_CHANGES: Derived[int] = 4
# Standard deviations by which the adaptation never strays within one state. That is twice as many
# as for a Gaussian, since its fluctuations may grow on the way.
_DEEP: Fitted[float] = 14.0


class Place(NamedTuple):
    """A state that trials stay in for a while. Its `rate` is in Hz, and the rest in mV."""

    rate: float
    voltage: float
    adaptation: float
    spread: float

    @classmethod
    def of(cls, averages: Averages, trials: np.ndarray) -> "Place":
        """Return the median of some `trials`, in digits that round-off does not change."""
        return cls(*(float(f"{np.median(x[trials]):.3g}") for x in averages[:4]))

    def __str__(self) -> str:
        firing = f"firing at about {self.rate:.3g} Hz" if self.rate else "all but silent"
        adapted = f" and an adaptation of {self.adaptation:.3g} mV" if self.adaptation else ""
        return f"{firing}, with a mean voltage of {self.voltage:.3g} mV{adapted}"


class Basins(NamedTuple):
    """Where trials go: most to the `usual` place, and some stay at `lingering` ones for a while.

    If the usual place `is_final`, the neuron never leaves it. Two `rivals` hold trials for many
    time constants each, and the cells must weigh them. The changes of side that were seen tell how
    long a `stay` (ms) in the briefer one is, and which stationary `rates` (Hz) are possible. Where
    none were seen, no place is usual.
    """

    usual: Place | None = None
    lingering: tuple[Place, ...] = ()
    is_final: bool = False
    rivals: tuple[Place, ...] = ()
    stay: float = 0.0
    rates: tuple[float, float] = (-np.inf, np.inf)

    def rules_out(self, rate: float, coarser_rate: float) -> bool:
        """Tell whether two levels have settled on a `rate` (Hz) that the trials contradict.

        Cells can leak from one state faster than the neuron does, and on every level alike.
        """
        has_settled = abs(rate - coarser_rate) <= max(0.5 * abs(rate), tuning.NO_RATE)
        return has_settled and not self.rates[0] <= rate <= self.rates[1]

    def refusal(self, neuron: DrivenNeuron) -> AccuracyError:
        """Return the error that names both rivals."""
        reason = "It changes between them so rarely, if ever, that it keeps to the one it starts in"
        if self.stay:
            reason = (
                f"The briefer one lasts about {self.stay / 1000:.2g} s, and the solver could not "
                "tell what share of the time each has"
            )
        return AccuracyError(
            f"{neuron.model._as_stated()!r} has two stable states under its input: one "
            f"{self.rivals[0]}, and one {self.rivals[1]}. {reason}. Follow it from a start with "
            "evolve(), or give it noisier input."
        )


def solvable_basins(neuron: DrivenNeuron) -> Basins:
    """Return its `basins`, or refuse it if they hold it for good."""
    if (found := basins(neuron)).rivals and not found.usual:
        raise found.refusal(neuron)
    return found


@lru_cache(maxsize=256)
def basins(neuron: DrivenNeuron) -> Basins:
    """Look for its stable states, unless it can have only one."""
    field = MeanField(neuron)
    field.require_bounded()
    if (field.has_one_state and neuron.streams) or not neuron.model._fires:
        return Basins()
    voltages, adaptations = _starts(field)
    trials = Trials(field, *np.repeat([voltages, adaptations], _TRIALS_A_START, axis=1))
    groups = np.arange(len(voltages) * _TRIALS_A_START).reshape(len(voltages), -1)
    trials.run(duration := SETTLING * trials.time_constant)
    lingering: tuple[Place, ...] = ()
    for stretch in (duration, 2 * duration):
        found = trials.run(stretch)
        lingering = _lingering(found) or lingering
        if not (apart := _most_apart(field, found, groups, stretch)):
            break
    if not apart:
        return Basins(Place.of(found, groups), lingering)
    if len(field.rests) == 1 and not found.rate.any():  # a coupling near −1 makes it that slow
        return Basins(Place(0.0, *field.rests[0], float(f"{np.median(found.spread):.3g}")))

    # Trials that have changed sides already are left out.
    low, high = (x[np.argsort(apart.of(found)[x])] for x in groups[list(apart.groups)])
    sides = low[: len(low) // 4], high[-len(high) // 4 :]
    count = int(np.clip(_WATCHED / (2 * stretch), *_RIVAL_TRIALS))
    trials.keep(np.concatenate([np.resize(side, count) for side in sides]))
    rivals = Place.of(found, sides[0]), Place.of(found, sides[1])
    seen = _watched(field, trials, count, stretch, apart, rivals)._replace(lingering=lingering)
    # The other rival does not matter if the neuron leaves it, and never leaves the usual one.
    if seen.usual and _is_final(field, seen.usual, adaptations, found.rate[groups].min(axis=1)):
        return Basins(seen.usual, rivals, is_final=True)
    return seen


def _watched(
    field: MeanField,
    trials: Trials,
    count: int,
    stretch: float,
    apart: "_Apart",
    rivals: tuple[Place, Place],
) -> Basins:
    """Follow `count` trials in each of two `rivals`, until they mix or plainly do not."""
    groups, watched, gap = np.arange(2 * count).reshape(2, -1), 0.0, 1.0
    first, last = map(apart.of, rivals)
    while True:
        found, watched = trials.run(stretch), watched + stretch
        places = tuple(Place.of(found, group) for group in groups)
        low, high = (apart.of(found)[groups] - first) / (last - first)
        changes = int(np.sum(low > 0.75)), int(np.sum(high < 0.25))
        if sum(changes) >= _CHANGES:
            usual, stay = places[int(changes[0] > changes[1])], watched * count / max(changes)
            return Basins(usual, rivals=rivals, stay=stay, rates=_allowed_rates(rivals, changes))
        if not _most_apart(field, found, groups, stretch):
            return Basins(Place.of(found, groups))
        # A gap that is still closing is that of a slow approach to one state.
        gap, before = high.mean() - low.mean(), gap
        if watched * count >= _WATCHED and gap > 0.97 * before:
            return Basins(rivals=places)
        stretch = max(min(watched, _WATCHED / count - watched), 0.5 * watched)


def _is_final(field: MeanField, place: Place, starts: np.ndarray, rates: np.ndarray) -> bool:
    """Tell whether the neuron will never leave `place`, so that no rival matters.

    To leave a silent one, it must reach its threshold. To stop firing, its adaptation must rise to
    where the voltage can rest, and past all those `starts` from which even the slowest trials have
    come to fire at such `rates`.
    """
    if not place.rate:
        at_worst = field.neuron.driven(_DEEP * place.spread - place.adaptation)
        return Tails(at_worst).reach(place.voltage) is not None
    reach = place.adaptation + _DEEP * place.spread
    can_rest = field.held_by(field.voltages).min()
    arrive = rates > 0.9 * place.rate
    return bool(reach < min(can_rest, starts[arrive].max(initial=-np.inf)))


def _allowed_rates(rivals: tuple[Place, ...], changes: tuple[int, int]) -> tuple[float, float]:
    """Return the least and most stationary rate (Hz) that agree with these `changes` of side."""
    # Each count has Poisson's scatter, and rough trials may misjudge a lifetime severalfold.
    least, most = (np.maximum(np.sqrt(changes) + shift, 0.0) ** 2 for shift in (-1.5, 2.0))
    shares = least[0] / (least[0] + 4 * most[1]), 1 - least[1] / (least[1] + 4 * most[0])
    first, second = (rival.rate for rival in rivals)
    low, high = sorted(first + share * (second - first) for share in shares)
    # The median trial of a state that fires at up to 1 Hz may have had no spike.
    return 0.5 * low - tuning.NO_RATE, 2 * high + 1.0


def resting_point(neuron: DrivenNeuron) -> Rest | None:
    """Return where an adapting neuron without input comes to rest. No cells hold that exactly."""
    if neuron.streams or not neuron.model.adaptation:
        return None
    usual = solvable_basins(neuron).usual  # a free membrane has none
    if usual and usual.rate:
        return None
    voltage, rests = usual.voltage if usual else neuron.model.v_reset, MeanField(neuron).rests
    nearest = min(rests, key=lambda rest: abs(rest.voltage - voltage), default=None)
    return nearest if nearest and nearest.voltage != neuron.model.v_min else None


def _starts(field: MeanField) -> tuple[np.ndarray, np.ndarray]:
    """Return the voltages and adaptations (mV) of all rests, and of starts from the reset."""
    model, own = field.model, field.adaptation
    rests = np.reshape(field.rests, (-1, 2))
    pulls = field.pulled_to(np.array([model.v_reset, model.v_th, *rests[:, 0]]))
    fastest = own.tau / (model.t_ref + max(field.neuron.dt, 0.01 * model.tau_m))
    low, high = pulls.min() + min(own.jump, 0.0) * (1 + fastest), pulls.max() + abs(own.jump)
    # They lie closer together at the quiet end, as the far end may be a thousand times as far.
    span = field.span
    adaptations = high - span * np.sinh(np.linspace(0.0, np.arcsinh((high - low) / span), _STARTS))
    voltages = np.full(_STARTS, model.v_reset)
    return np.append(rests[:, 0], voltages), np.append(rests[:, 1], adaptations)


class _Apart(NamedTuple):
    """The two `groups` of trials that are lowest and highest in their "rate" or "voltage"."""

    groups: tuple[int, int]
    quantity: str

    def of(self, found: Averages | Place) -> np.ndarray:
        """Return that quantity."""
        return np.asarray(getattr(found, self.quantity))


def _most_apart(
    field: MeanField, found: Averages, groups: np.ndarray, stretch: float
) -> _Apart | None:
    """Compare `groups` of trials over `stretch` ms; None if they are in the same state."""
    rate = float(found.rate[groups].mean(axis=1).max())
    resolutions = {
        # Intervals lock to whole steps, and neighbouring ones are not worth telling apart.
        "rate": rate * max(RESOLUTION, 2e-3 * rate * field.neuron.dt) + 1000 / stretch,
        "voltage": RESOLUTION * field.span,
    }
    for quantity, resolution in resolutions.items():
        values = getattr(found, quantity)[groups]
        means = values.mean(axis=1)
        low, high = int(means.argmin()), int(means.argmax())
        scatter = np.sqrt((values[low].var() + values[high].var()) / groups.shape[1])
        if means[high] - means[low] > max(resolution, 4 * scatter):
            return _Apart((low, high), quantity)
    return None


def _lingering(found: Averages) -> tuple[Place, ...]:
    """Return the lowest and highest place at which trials stayed, if those are far apart.

    A trial that is only passing through changes by far more than it varies.
    """
    (staying,) = np.nonzero(np.abs(found.change) <= 3 * found.spread)
    if not len(staying):
        return ()
    ends = staying[np.argsort(found.adaptation[staying])[[0, -1]]]
    low, high = (Place.of(found, trial) for trial in ends)
    return (low, high) if high.adaptation - low.adaptation > 3 * (low.spread + high.spread) else ()
