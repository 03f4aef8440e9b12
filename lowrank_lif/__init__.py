"""Joint statistics of integrate-and-fire neurons with shared input, without simulating."""

from ._errors import AccuracyError, AccuracyWarning
from .model.neurons import LIF
from .model.population import Population
from .model.sources import MIP, Poisson
from .tensor.train import TensorTrain
from .tensor.tucker import Tucker

__all__ = [
    "LIF",
    "MIP",
    "AccuracyError",
    "AccuracyWarning",
    "Poisson",
    "Population",
    "TensorTrain",
    "Tucker",
]
