"""Low-rank tensors, and their truncation."""
