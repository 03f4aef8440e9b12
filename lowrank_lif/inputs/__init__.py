"""What arrives at each neuron in one step. Nothing here knows a mesh or a state."""
