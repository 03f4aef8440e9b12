"""The choice of an integrate-and-fire neuron's cells."""
