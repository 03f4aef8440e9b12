"""Joint statistics of integrate-and-fire neurons with shared input, without simulating."""

from . import diffusion, testing
from ._errors import AccuracyError, AccuracyWarning
from ._progress import show_progress
from ._refinement import ErrorBudget
from .api.convergence_study import convergence_study
from .api.evolution import Evolution, evolve
from .api.simulation import simulate
from .api.state import State, solve
from .fitting.fit import fit
from .model.adaptation import Adaptation
from .model.amplitudes import Discrete, Exponential
from .model.extensions.composite import Composite
from .model.extensions.switching import Switching
from .model.markov import MarkovNeuron
from .model.neurons import EIF, LIF
from .model.nonlinear import QIF, Neuron
from .model.population import Population
from .model.sources import MIP, Poisson, WhiteNoise
from .model.synapses import Synapse
from .neuron.mesh.uniform import Mesh
from .reference.estimators.spike_trains import SpikeTrains
from .sweeps.loading import load
from .sweeps.sweeping import sweep
from .tensor.chains.stationary import stationary_distribution
from .tensor.chains.transient import propagate
from .tensor.formats.rounding import Iteration
from .tensor.formats.tensors import TensorTrain, Tucker
from .tensor.operators.kronecker import SumOfKronecker

__version__ = "0.2.0"

__all__ = [
    "EIF",
    "LIF",
    "MIP",
    "QIF",
    "AccuracyError",
    "AccuracyWarning",
    "Adaptation",
    "Composite",
    "Discrete",
    "ErrorBudget",
    "Evolution",
    "Exponential",
    "Iteration",
    "MarkovNeuron",
    "Mesh",
    "Neuron",
    "Poisson",
    "Population",
    "SpikeTrains",
    "State",
    "SumOfKronecker",
    "Switching",
    "Synapse",
    "TensorTrain",
    "Tucker",
    "WhiteNoise",
    "convergence_study",
    "diffusion",
    "evolve",
    "fit",
    "load",
    "propagate",
    "show_progress",
    "simulate",
    "solve",
    "stationary_distribution",
    "sweep",
    "testing",
]
