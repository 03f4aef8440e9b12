"""The solver's statistics, estimated from spike trains."""
