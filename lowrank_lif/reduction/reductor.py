"""What every basis does: it turns a full model into a mode. A new basis is a new `Reductor`."""

from typing import NamedTuple, Protocol

from .full_model import FullModel
from .modes import Mode


class Target(NamedTuple):
    """How far to reduce: to `rank`, or without one, to a relative error of about `accuracy`.

    A share `tol` of the transition's variance may be dropped. `name` is the neuron's, for messages.
    A mode `in_circuit` must be stable and conserve mass, as it has no marginal to be corrected by.
    """

    accuracy: float
    tol: float
    rank: int | None = None
    name: str = "a neuron"
    in_circuit: bool = False


class Reductor(Protocol):
    """A way to find a basis for one neuron's states."""

    def reduce(self, model: FullModel, target: Target) -> Mode:
        """Return `model` in the basis."""

    def reduce_alike(
        self, other: FullModel, model: FullModel, reduced: Mode, target: Target
    ) -> Mode:
        """Return `other` in the basis of `reduced`, which `reduce` has made of `model`.

        `other` is the same neuron on the same states, in a time step in which spikes arrive.
        """


class NoReduction:
    """The basis of all states. If they are `written_out`, even a large neuron gets matrices."""

    def __init__(self, written_out: bool = False) -> None:
        self._written_out = written_out

    def reduce(self, model: FullModel, target: Target) -> Mode:
        return model.dense_mode if self._written_out else model.mode

    def reduce_alike(
        self, other: FullModel, model: FullModel, reduced: Mode, target: Target
    ) -> Mode:
        return self.reduce(other, target)
