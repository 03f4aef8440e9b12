"""A state's statistics of voltages."""

from .._progress import methods_show_progress
from ..model.variables import Shown, shown
from ..results import classes
from ..statistics import voltages
from .state_base import StateBase


@methods_show_progress
class VoltageStatistics(StateBase):
    """Densities, distribution functions and moments."""

    def density(
        self,
        *neurons: int,
        given: int | None = None,
        resolution: float | None = None,
        variable: str = "voltage",
    ) -> classes.Density:
        """Return the voltage density of one neuron (1/mV) or two (1/mV²).

        Parameters
        ----------
        *neurons : int
            One neuron or two.
        given : int, optional
            Another neuron: the density is then that at the end of a step in which it fired.
        resolution : float, optional
            The spacing of the voltages, mV. Jumps put atoms into the distribution, so it is
            smoothed by a cubic B-spline on that spacing, of standard deviation 0.58 spacings.
        variable : {"voltage", "adaptation", "synaptic", "excitatory", "inhibitory"}
            A further variable in the voltage's place: the adaptation or a current in mV, or a
            conductance over the capacitance in 1/ms. A neuron with two synaptic variables needs
            one of the last two names. Its values then stand in ``voltages``.

        Returns
        -------
        Density
            With ``voltages``, ``values``, ``error`` and ``refractory``: the probability, left out
            of ``values``, that a neuron is held at its reset, the step of its spike included.
        """
        return voltages.density(self._control, *self._checked(neurons, given, resolution, variable))

    def cumulative(
        self,
        *neurons: int,
        given: int | None = None,
        resolution: float | None = None,
        variable: str = "voltage",
    ) -> classes.Cumulative:
        """Return the probability of being at or below each voltage, refractory neurons included.

        The arguments and the smoothing are those of `density`.
        """
        return voltages.cumulative(
            self._control, *self._checked(neurons, given, resolution, variable)
        )

    def voltage_moment(self, *neurons: int, central: bool = False) -> classes.Estimate:
        """Return the mean product of k voltages, mVᵏ; if `central`, of their deviations.

        The neurons may repeat: (0,) gives a mean, and (0, 0) with `central` a variance. A
        refractory neuron counts with its reset voltage.
        """
        if not 1 <= len(neurons) <= 8:
            raise ValueError(f"A voltage moment is of 1 to 8 voltages, not of {len(neurons)}.")
        named = self._with_voltages(self._all(neurons))
        return voltages.voltage_moment(self._control, named, bool(central))

    def voltage_correlation(self, i: int, j: int) -> classes.Estimate:
        """Return the correlation coefficient of two neurons' voltages."""
        return voltages.voltage_correlation(self._control, *self._with_voltages(self._pair(i, j)))

    def _checked(
        self, neurons: tuple[int, ...], given: int | None, resolution: float | None, variable: str
    ) -> tuple[tuple[int, ...], int | None, float | None, Shown]:
        given = None if given is None else self._named(given=given)[0]
        named = self._with_voltages(self._all(neurons))
        return named, given, resolution, shown(self._control.engine.populations, named, variable)
