"""Model reduction: bases for one neuron's states."""
