"""Joint statistics of integrate-and-fire neurons with shared input, without simulating."""

from . import diffusion, testing
from ._errors import AccuracyError, AccuracyWarning
from .chain.mesh import Mesh
from .evolution import Evolution, evolve
from .model.amplitudes import Discrete, Exponential
from .model.neurons import LIF
from .model.nonlinear import EIF, QIF, Neuron
from .model.population import Population
from .model.sources import MIP, Poisson
from .reference.spike_trains import SpikeTrains
from .simulation import simulate
from .state.solving import State, solve
from .storage.states import load
from .study import convergence_study
from .sweeps.sweeping import sweep
from .tensor.kronecker import SumOfKronecker
from .tensor.stationary import stationary_distribution
from .tensor.train import TensorTrain
from .tensor.tucker import Tucker

__version__ = "0.2.0"

__all__ = [
    "EIF",
    "LIF",
    "MIP",
    "QIF",
    "AccuracyError",
    "AccuracyWarning",
    "Discrete",
    "Evolution",
    "Exponential",
    "Mesh",
    "Neuron",
    "Poisson",
    "Population",
    "SpikeTrains",
    "State",
    "SumOfKronecker",
    "TensorTrain",
    "Tucker",
    "convergence_study",
    "diffusion",
    "evolve",
    "load",
    "simulate",
    "solve",
    "stationary_distribution",
    "sweep",
    "testing",
]
