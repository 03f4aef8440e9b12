"""An integrate-and-fire neuron's step, on given cells."""
