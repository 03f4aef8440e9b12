"""The leaky neuron under white noise, in continuous time: the limit of small jumps and steps."""

from .reference.white_noise import correlation_slope, cv, rate

__all__ = ["correlation_slope", "cv", "rate"]
