"""The joint distribution over the chains' states, as a low-rank tensor."""

from collections.abc import Sequence
from math import prod
from typing import Any

from .. import tuning
from .._resources import TooLargeError
from ..convergence.engine import Engine
from ..convergence.error_control import ErrorControl, Measured
from ..convergence.systems import VOLTAGES
from ..joint.costs import needs_train
from ..neuron.level import Level
from ..tensor.chains.transient import DENSE_FLOPS
from ..tensor.formats.independent import train_of_parts, tucker_of_parts
from ..tensor.formats.lowrank import with_error
from ..tensor.formats.tensors import TensorTrain, Tucker


def joint(
    control: ErrorControl, neurons: Sequence[int], meshes: dict[int, Level], format: str | None
) -> Tucker | TensorTrain:
    """Return the stationary distribution of `neurons`.

    Each of them, and of those that reach them, is on its mesh of `meshes`.
    """
    parts = control.engine.parts(neurons, dense=format == "tucker")
    # The relative errors of independent parts add up.
    if (coupled := sum(len(part) > 1 for part in parts)) > 1:
        control = ErrorControl(control.engine, control.tol / coupled)
    tensors: list[Any] = []
    places = []
    for part in parts:
        own, engine = tuple(meshes[i] for i in part), control.engine
        systems = [engine.system(part, x, VOLTAGES, own) for x in control.needed_levels(part)]
        # A basis of the user's need not conserve mass, which the train solver relies on.
        as_train = not engine.choices.projector and needs_train(systems, format, DENSE_FLOPS)
        # Reordering a train is costly, so it is solved in the order asked for.
        order = tuple(
            sorted(part, key=lambda i: neurons.index(i) if i in neurons else len(neurons) + i)
        )
        solved = order if as_train else part
        found = _part(control, solved, tuple(meshes[i] for i in solved), as_train)
        is_balanced = len(part) > 1 or engine.wiring.is_reached(*part)
        if engine.choices.projector or (engine.choices.ranks and is_balanced):
            found = _judged(control, found, solved, meshes)
        named = [solved.index(i) for i in order if i in neurons]
        tensors.append(
            found.transpose(*named) if len(named) == len(part) else found.marginal(*named)
        )
        places.append([neurons.index(solved[k]) for k in named])
    if format == "tucker" or (format is None and _fit_one_core(tensors)):
        return tucker_of_parts(tensors, places)
    return train_of_parts([x.to_train() if isinstance(x, Tucker) else x for x in tensors], places)


def require_few(engine: Engine, neurons: Sequence[int]) -> None:
    """Refuse more neurons tied together than a train can hold."""
    originals = [engine.wiring.originals[neuron] for neuron in neurons]
    if (count := max(map(len, engine.wiring.components(originals)))) > tuning.MAX_COUPLED:
        raise TooLargeError(
            f"Shared input ties {count} of these neurons together, and the limit is "
            f"{tuning.MAX_COUPLED}. Name fewer of them."
        )


def _judged(
    control: ErrorControl, found: Any, part: tuple[int, ...], meshes: dict[int, Level]
) -> Any:
    """Give a distribution in the user's basis its distance from the one on the same mesh."""

    def error() -> float:
        format = "tucker" if isinstance(found, Tucker) else "train"
        right = joint(control.judge_on(control.engine.choices.mesh), part, meshes, format)
        return (found - right).norm() + right.error

    what = f"the joint distribution of neurons {part}"
    return with_error(found, control.judged(what, "basis and rank", error, found.norm()))


def _fit_one_core(tensors: Sequence[Any]) -> bool:
    ranks = [rank for tensor in tensors for rank in tensor.ranks]
    return all(isinstance(tensor, Tucker) for tensor in tensors) and (
        len(tensors) == 1
        or (prod(ranks) <= tuning.MAX_TRAIN_CORE and len(ranks) <= tuning.MAX_AXES)
    )


def _part(
    control: ErrorControl, part: tuple[int, ...], meshes: tuple[Level, ...], as_train: bool
) -> Any:
    """Return the distribution of neurons that shared input ties together."""

    def measure(engine: Engine, level: Level) -> Measured:
        place = part, level, VOLTAGES, meshes
        found: Any
        if as_train:
            factors = [mode.to_states() for mode in engine.system(*place).modes]
            found = engine.train(*place).map_modes(factors)
        else:
            found = engine.solved(*place).distribution
        return Measured(found, found.norm())

    found, error, _ = control.refine(
        f"the joint distribution of neurons {part}", measure, lambda a, b: (a - b).norm(), part
    )
    if len(part) == 1:
        found = found.truncate()
        return found / found.sum()
    found = with_error(found / found.sum(), float(error))
    if not control.engine.choices.is_adaptive:
        return found
    room = max(control.tol - error / found.norm(), 0.0)
    # A train's marginals of few neurons are a small part of its norm, and suffer more from a cut.
    return found.truncate(tol=(0.02 if as_train else 0.1) * room, keep_marginals=True)
