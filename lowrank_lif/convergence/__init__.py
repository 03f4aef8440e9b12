"""Refinement levels under error control, and the caches that they share."""
