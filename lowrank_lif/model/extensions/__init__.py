"""Descriptions that extend a population by modes of the user's."""
