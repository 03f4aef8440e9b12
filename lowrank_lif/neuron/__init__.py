"""One neuron as a finite Markov chain. Other rooms know it by `protocol` alone."""
