"""Joint statistics of integrate-and-fire neurons with shared input, without simulating."""

from ._errors import AccuracyError, AccuracyWarning

__all__ = [
    "AccuracyError",
    "AccuracyWarning",
]
