"""One neuron as a finite Markov chain. `protocol` says what the folders above may ask of it."""
