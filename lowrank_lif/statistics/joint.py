"""The joint distribution over the chains' states, as a low-rank tensor."""

from collections.abc import Sequence
from math import inf, prod
from typing import Any

from .._errors import AccuracyError, warn
from .._resources import TooLargeError
from ..convergence.engine import Engine, Purpose
from ..convergence.error_control import ErrorControl, Measured
from ..joint.trains import adopted, stationary_train, suits_train
from ..neuron.level import Level
from ..tensor.formats.independent import train_of_parts, tucker_of_parts
from ..tensor.formats.lowrank import with_error
from ..tensor.formats.train import TensorTrain
from ..tensor.formats.tucker import Tucker

# A dense solve is indifferent to how strong the correlation is, so it is kept while it is quick.
_DENSE_FLOPS = 1.5e9
_MOST_COUPLED = 32
_LARGEST_CORE, _MOST_AXES = 2_000_000, 24
# A train's error grows with its length, so it is solved to this share of a rung's aim over that.
_TRAIN_SHARE, _SHORTEST = 5.0, 10


def joint(
    control: ErrorControl, neurons: Sequence[int], meshes: dict[int, Level], format: str | None
) -> Tucker | TensorTrain:
    """Return the stationary distribution of `neurons`, each on its mesh of `meshes`."""
    parts = control.engine.wiring.components(neurons)
    # The relative errors of independent parts add up.
    if (coupled := sum(len(part) > 1 for part in parts)) > 1:
        control = ErrorControl(control.engine, control.tol / coupled)
    tensors: list[Any] = []
    places = []
    for part in parts:
        as_train = _needs_train(control, part, meshes, format)
        # Reordering a train is costly, so it is solved in the order asked for.
        order = tuple(sorted(part, key=neurons.index))
        solved = order if as_train else part
        found = _part(control, solved, tuple(meshes[i] for i in solved), as_train)
        if callable(control.engine.basis) or (control.engine.ranks and len(part) > 1):
            found = _judged(control, found, solved, meshes)
        tensors.append(found.transpose(*map(solved.index, order)))
        places.append([neurons.index(i) for i in order])
    if format == "tucker" or (format is None and _fit_one_core(tensors)):
        return tucker_of_parts(tensors, places)
    return train_of_parts([x.to_train() if isinstance(x, Tucker) else x for x in tensors], places)


def require_few(engine: Engine, neurons: Sequence[int]) -> None:
    """Refuse more neurons tied together than a train can hold."""
    originals = [engine.wiring.originals[neuron] for neuron in neurons]
    if (count := max(map(len, engine.wiring.components(originals)))) > _MOST_COUPLED:
        raise TooLargeError(
            f"Shared input ties {count} of these neurons together, and the limit is "
            f"{_MOST_COUPLED}. Name fewer of them."
        )


def _judged(
    control: ErrorControl, found: Any, part: tuple[int, ...], meshes: dict[int, Level]
) -> Any:
    """Give a distribution in the user's basis its distance from the one on the same mesh."""
    what = f"the joint distribution of neurons {part}"
    unreduced = ErrorControl(
        Engine(control.engine.population, control.engine.mesh), max(control.tol, 1e-4)
    )
    try:
        right = joint(unreduced, part, meshes, "tucker" if isinstance(found, Tucker) else "train")
    except (AccuracyError, TooLargeError) as obstacle:
        warn(f"The error of {what} with your basis and rank is unknown: {obstacle}")
        return with_error(found, inf)
    error = (found - right).norm() + right.error
    if (miss := error / right.norm()) > control.tol:
        warn(
            f"With your basis and rank, {what} has a relative error of {miss:.2g}, above "
            f"tol={control.tol:g}. Leave them out to have them chosen from tol."
        )
    return with_error(found, error)


def _needs_train(
    control: ErrorControl, part: tuple[int, ...], meshes: dict[int, Level], format: str | None
) -> bool:
    if format == "tucker" or len(part) <= 2:
        return False
    place = part, control.second, Purpose.VOLTAGES, tuple(meshes[i] for i in part)
    return suits_train(control.engine, place, 0.0 if format else _DENSE_FLOPS)


def _fit_one_core(tensors: Sequence[Any]) -> bool:
    ranks = [rank for tensor in tensors for rank in tensor.ranks]
    return all(isinstance(tensor, Tucker) for tensor in tensors) and (
        len(tensors) == 1 or (prod(ranks) <= _LARGEST_CORE and len(ranks) <= _MOST_AXES)
    )


def _part(
    control: ErrorControl, part: tuple[int, ...], meshes: tuple[Level, ...], as_train: bool
) -> Any:
    """Return the distribution of neurons that shared input ties together."""

    def measure(engine: Engine, level: Level) -> Measured:
        place = part, level, Purpose.VOLTAGES, meshes
        factors = [mode.to_states() for mode in engine.system(*place).modes]
        found: Any
        if as_train:
            found = _train(engine, part, level, meshes).map_modes(factors)
        else:
            found = Tucker(engine.solved(*place).core, factors)
        return Measured(found, found.norm())

    found, error, _ = control.refine(
        f"the joint distribution of neurons {part}", measure, lambda a, b: (a - b).norm(), part
    )
    if len(part) == 1:
        found = found.truncate()
        return found / found.sum()
    found = with_error(found / found.sum(), float(error))
    if not control.engine.is_adaptive:
        return found
    room = max(control.tol - error / found.norm(), 0.0)
    # A train's marginals of few neurons are a small part of its norm, and suffer more from a cut.
    return found.truncate(tol=(0.02 if as_train else 0.1) * room, keep_marginals=True)


def _train(
    engine: Engine, part: tuple[int, ...], level: Level, meshes: tuple[Level, ...]
) -> TensorTrain:
    system = engine.system(part, level, Purpose.VOLTAGES, meshes)

    def solve() -> TensorTrain:
        start = None
        if level.coarser is not None:
            before = engine.system(part, level.coarser, Purpose.VOLTAGES, meshes)
            start = adopted(system, _train(engine, part, level.coarser, meshes), before.modes)
        outputs = [mode.to_states() for mode in system.modes]
        tol = _TRAIN_SHARE * level.accuracy / max(len(part), _SHORTEST)
        if level.coarser is None:
            # A long train should not need a third rung, whose ranks would cost dearly.
            tol *= min(1.0, max(9 / len(part), 0.55))
        return stationary_train(system, outputs, tol, start)

    return engine.kept(("train", part, level, meshes), lambda: system.fingerprint, solve)
