"""Descriptions in other notations: JSON, and NEST's parameters."""
