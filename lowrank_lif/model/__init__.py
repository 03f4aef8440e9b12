"""Neurons, sources and populations, as checked, immutable descriptions."""
