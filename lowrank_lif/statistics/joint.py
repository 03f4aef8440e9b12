"""The joint distribution over the chains' states, as a low-rank tensor."""

from collections.abc import Sequence
from math import prod

from .. import tuning
from .._resources import TooLargeError
from ..convergence.approximation import Approximation
from ..convergence.engine import Engine
from ..convergence.error_control import ErrorControl
from ..convergence.needs import Needs
from ..model.neurons import VoltageModel
from ..neuron.level import Level
from ..tensor.formats.independent import train_of_parts, tucker_of_parts
from ..tensor.formats.lowrank import with_error
from ..tensor.formats.tensors import TensorTrain, Tucker
from .distributions import converged_distribution


def joint(
    control: ErrorControl, neurons: Sequence[int], meshes: dict[int, Level], format: str | None
) -> Tucker | TensorTrain:
    """Return the stationary distribution of `neurons`.

    Each of them, and of those that reach them, is on its mesh of `meshes`.
    """
    groups = control.engine.groups(neurons, dense=format == "tucker")
    # The relative errors of independent groups add up.
    if (coupled := sum(len(group) > 1 for group in groups)) > 1:
        control = ErrorControl(control.engine, control.tol / coupled)
    tensors: list[Tucker | TensorTrain] = []
    places = []
    for group in groups:
        # Reordering a train is costly, so it is solved in the order asked for.
        order = tuple(
            sorted(group, key=lambda i: neurons.index(i) if i in neurons else len(neurons) + i)
        )
        needs = Needs(group, voltages=True, meshes=tuple((i, meshes[i]) for i in group))
        usual, choices = control.at(needs), control.engine.choices
        as_train, modes = usual.needs_train(group, format), usual.system(group).modes
        solved = order if as_train else group
        found = _group(control, needs._replace(neurons=solved), as_train)
        if choices.projector or (choices.ranks and any(mode.dropped for mode in modes)):
            found = _judged(control, found, solved, meshes)
        named = [solved.index(i) for i in order if i in neurons]
        tensors.append(
            found.transpose(*named) if len(named) == len(group) else found.marginal(*named)
        )
        places.append([neurons.index(solved[k]) for k in named])
    if format == "tucker" or (format is None and _fit_one_core(tensors)):
        return tucker_of_parts([x for x in tensors if isinstance(x, Tucker)], places)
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
    control: ErrorControl,
    found: Tucker | TensorTrain,
    group: tuple[int, ...],
    meshes: dict[int, Level],
) -> Tucker | TensorTrain:
    """Give a distribution in the user's basis its distance from the one on the same mesh."""

    def error() -> float:
        format = "tucker" if isinstance(found, Tucker) else "train"
        right = joint(control.judge_on(control.engine.choices.mesh), group, meshes, format)
        return (found - right).norm() + right.error

    what = f"the joint distribution of neurons {group}"
    return with_error(found, float(control.judged(what, "basis and rank", error, found.norm())))


def _fit_one_core(tensors: Sequence[Tucker | TensorTrain]) -> bool:
    ranks = [rank for tensor in tensors for rank in tensor.ranks]
    return all(isinstance(tensor, Tucker) for tensor in tensors) and (
        len(tensors) == 1
        or (prod(ranks) <= tuning.MAX_TRAIN_CORE and len(ranks) <= tuning.MAX_AXES)
    )


def _group(control: ErrorControl, needs: Needs, as_train: bool) -> Tucker | TensorTrain:
    """Return the distribution of neurons that shared input ties together."""
    group, cells = needs.neurons, control.population.neurons
    name, usual = f"the joint distribution of neurons {group}", control.at(needs)
    if len(group) == 1 and usual.system(group).is_independent:  # there is nothing to refine
        found = usual.solved(group).distribution.truncate()
        return found / found.sum()
    # A train has too many moments to hold them all. Those of its first modes stand for the rest.
    voltages = {
        k: usual.chain(neuron).voltage.values
        for k, neuron in enumerate(group[: 3 if as_train else None])
        if isinstance(cells[neuron], VoltageModel)
    }

    def train(at: Approximation) -> TensorTrain:
        return at.train(group).map_modes([mode.to_states() for mode in at.system(group).modes])

    if as_train:
        return converged_distribution(control, name, needs, train, voltages)
    return converged_distribution(control, name, needs, lambda at: at.tucker(group), voltages)
