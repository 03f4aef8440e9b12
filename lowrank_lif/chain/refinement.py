"""A neuron's chain on a mesh that its own solution has confirmed."""

from .._resources import TooLargeError
from .grading import graded_cells
from .motion import Motion
from .neuron import NeuronChain
from .refractory import delay_line


def adaptive_chain(motion: Motion, coherence: float, steps: int, limit: int) -> NeuronChain:
    """Return the chain of a neuron that is refractory for `steps`, in at most `limit` states."""
    cells = graded_cells(motion, coherence)
    chain = NeuronChain(motion, cells, delay_line(steps, motion.resolution.delay_states))
    if chain.size > limit:
        raise TooLargeError(
            f"A neuron would need {chain.size} states, and the limit is {limit}. Take a looser tol."
        )
    return chain
