"""Direct simulation in NumPy."""
