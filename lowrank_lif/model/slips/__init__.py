"""Warnings about numbers that are allowed, but are far more often a slip than meant."""
