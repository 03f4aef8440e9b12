"""Bridges to other packages, each imported on use."""
