"""Export of spike trains to Neo."""

from typing import Any

from ..._optional import require
from .spike_trains import SpikeTrains


def to_neo(trains: SpikeTrains) -> list[list[Any]]:
    """One ``neo.SpikeTrain`` for each trial and neuron, annotated with both."""
    neo = require("neo", "neo")
    t_stop = trains.duration / trains.trials
    by_trial = zip(*(trains.spike_times(i) for i in range(len(trains))), strict=True)
    return [
        [
            neo.SpikeTrain(times, units="ms", t_stop=t_stop, trial=trial, neuron=neuron)
            for neuron, times in enumerate(neurons)
        ]
        for trial, neurons in enumerate(by_trial)
    ]
