"""A low-rank tensor, from the plain values and arrays that its `save` wrote."""

from typing import Any

from .._container import PathLike, blaming
from ..tensor.arguments import non_negative
from ..tensor.formats.lowrank import with_undershoot
from ..tensor.formats.tensors import TensorTrain, Tucker


def restored(data: dict[str, Any], path: PathLike) -> Tucker | TensorTrain:
    """Return the tensor of which `data`, read from `path`, is the content."""
    with blaming(path):
        parts, error = data["parts"], data["error"]
        if data["format"] not in ("tucker", "train"):
            raise ValueError(f"a tensor has the format {data['format']!r}")
        is_train = data["format"] == "train"
        tensor: Tucker | TensorTrain = (
            TensorTrain(parts, error) if is_train else Tucker(parts[-1], parts[:-1], error)
        )
        return with_undershoot(tensor, non_negative(data["undershoot"], "undershoot"))
