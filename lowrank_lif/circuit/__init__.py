"""Neurons that act on each other: their spikes in flight, and their joint step."""
