"""Operators in Kronecker form, and the plans by which they are applied."""
