"""Joint statistics of integrate-and-fire neurons with shared input, without simulating."""

from ._errors import AccuracyError, AccuracyWarning
from .model.amplitudes import Discrete, Exponential
from .model.neurons import LIF
from .model.nonlinear import EIF, QIF, Neuron
from .model.population import Population
from .model.sources import MIP, Poisson
from .reference.spike_trains import SpikeTrains
from .simulation import simulate
from .tensor.train import TensorTrain
from .tensor.tucker import Tucker

__all__ = [
    "EIF",
    "LIF",
    "MIP",
    "QIF",
    "AccuracyError",
    "AccuracyWarning",
    "Discrete",
    "Exponential",
    "Neuron",
    "Poisson",
    "Population",
    "SpikeTrains",
    "TensorTrain",
    "Tucker",
    "simulate",
]
