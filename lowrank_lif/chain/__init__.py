"""From a description to operators: mesh, jumps, one neuron's step, bases, joint systems."""
