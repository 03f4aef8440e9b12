"""Corrections for jumps of fixed size, which keep the voltage on a lattice."""
