"""What every basis does: it turns a full model into a mode. A new basis is a new `Reductor`."""

from typing import NamedTuple, Protocol

from .full_model import FullModel
from .modes import Mode


class Target(NamedTuple):
    """How far to reduce: to `rank`, or without one, to a relative error of about `accuracy`.

    A share `tol` of the transition's variance may be dropped. `name` is the neuron's, for messages.
    """

    accuracy: float
    tol: float
    rank: int | None = None
    name: str = "a neuron"


class Reductor(Protocol):
    """A way to find a basis for one neuron's states."""

    def reduce(self, model: FullModel, target: Target) -> Mode:
        """Return `model` in the basis."""


class NoReduction:
    """The basis of all states."""

    def reduce(self, model: FullModel, target: Target) -> Mode:
        return model.mode
