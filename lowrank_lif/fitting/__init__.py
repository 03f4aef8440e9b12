"""Fitting the parameters of a population to measured statistics."""
