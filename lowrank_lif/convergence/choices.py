"""What the user has fixed of the discretisation: the mesh, the basis and the ranks."""

from ..model.population import Population
from ..model.variables import require_one_variable
from ..neuron.registry import Mesh
from ..reduction.bases import NAMED
from ..reduction.projection import PetrovGalerkin

_ADAPTIVE_BASES = ("balanced", "full")


class Choices:
    """The `mesh`, `basis` and `ranks` (one a neuron), as `solve` takes them.

    A reduced model in the user's basis warns if a step makes it grow by more than `tol`.
    """

    def __init__(
        self,
        mesh: Mesh | None = None,
        basis: object = None,
        ranks: tuple[int, ...] | None = None,
        tol: float = 0.0,
    ) -> None:
        if isinstance(basis, str) and basis not in (names := (*_ADAPTIVE_BASES, *NAMED)):
            raise ValueError(f"basis={basis!r} is not known: choose from {names}, or your own.")
        adapts = basis is None or (isinstance(basis, str) and basis in _ADAPTIVE_BASES)
        self.mesh, self.ranks = mesh, ranks
        #: The reductor for a basis that no refinement improves, such as the user's own.
        self.projector = None if adapts else PetrovGalerkin(basis, tol)
        self.basis = self.projector.given if self.projector else basis
        #: Whether every part of the discretisation can be refined.
        self.is_adaptive = adapts and mesh is None and ranks is None

    def require_fit(self, population: Population) -> None:
        """Refuse a population that the mesh cannot serve."""
        if self.mesh:
            require_one_variable(population)
