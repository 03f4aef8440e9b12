"""Integrate-and-fire neurons with further variables: filtered synapses, and adaptation."""
