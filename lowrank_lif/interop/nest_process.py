"""The script that runs NEST in a process of its own, so that the caller's kernel is not touched.

It reads ``job.json`` in the folder that it is given, writes ``result.npz`` there, and prints its
progress. `nest_engine` writes the job. It imports nothing of the library, to start quickly.
"""

import json
import sys
import time
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from nest import NodeCollection

PROGRESS = "steps done:"
_STEPS_AT_ONCE = 50_000


def build(nest: ModuleType, job: dict[str, Any]) -> "NodeCollection":
    """Create one copy of the population with its input, and return its neurons."""
    delay, shifts = job["delay"] * job["dt"], np.array([own["shift"] for own in job["neurons"]])
    cells = [nest.Create(own["model"], params=own["parameters"]) for own in job["neurons"]]
    for cell in cells:
        cell.V_m = nest.random.uniform(*sorted([cell.V_reset, cell.V_th + 1e-9]))
    for source in job["sources"]:
        if source["p_copy"] < 1:
            sender = nest.Create("mip_generator", params={k: source[k] for k in ("rate", "p_copy")})
        else:
            sender = nest.Create("poisson_generator", params={"rate": source["rate"]})
            if len(source["targets"]) > 1:
                # A generator sends each target a train of its own; a parrot repeats one train.
                generator, sender = sender, nest.Create("parrot_neuron")
                nest.Connect(generator, sender, syn_spec={"delay": delay})
        for target, weight in zip(source["targets"], source["weights"], strict=True):
            later = delay + float(shifts[target]) * job["dt"]
            nest.Connect(sender, cells[target], syn_spec={"weight": weight, "delay": later})
    if job["synapses"]:
        pre, post, weights, steps = map(np.array, zip(*job["synapses"], strict=True))
        ids = np.array([cell.global_id for cell in cells])
        each = {"weight": weights, "delay": (steps + shifts[post] - shifts[pre]) * job["dt"]}
        nest.Connect(ids[pre], ids[post], "one_to_one", each)
    return sum(cells[1:], cells[0])


def main(folder: Path) -> None:
    """Run the job. Steps in the result count from the first recorded one, and may be negative."""
    import nest

    job = json.loads((folder / "job.json").read_text())
    dt, delay = job["dt"], job["delay"]
    nest.verbosity = nest.VerbosityLevel.ERROR
    nest.set(resolution=dt, rng_seed=job["seed"])
    copies = [build(nest, job) for _ in range(job["trials"])]
    cells = sum(copies[1:], copies[0])
    start = job["warm_up"] + 2 * delay  # shared input arrives after two delays
    recorder = nest.Create("spike_recorder", params={"time_in_steps": True})
    nest.Connect(cells, recorder, syn_spec={"delay": delay * dt})
    shifts, meters = np.tile([own["shift"] for own in job["neurons"]], job["trials"]), []
    for shift in np.unique(shifts).tolist():
        timing = {"time_in_steps": True, "interval": job["stride"] * dt, "offset": shift * dt}
        meters.append(nest.Create("voltmeter", params=timing))
        own = nest.NodeCollection(np.array(cells.tolist())[shifts == shift].tolist())
        nest.Connect(meters[-1], own, syn_spec={"delay": delay * dt})

    # The voltmeter gets its data one slice late.
    slices = -(-(start + job["steps"] + int(shifts.max())) // delay) + 1
    with nest.RunManager():
        began = time.perf_counter()
        for done in range(0, slices, _STEPS_AT_ONCE // delay):
            count = min(_STEPS_AT_ONCE // delay, slices - done)
            nest.Run(count * delay * dt)
            print(PROGRESS, job["steps"] * count / slices, flush=True)
        seconds = time.perf_counter() - began

    result = {"cost": seconds / (job["trials"] * slices * delay * dt / 1000)}
    for name, devices in (("spike", [recorder]), ("sample", meters)):
        parts = [device.events for device in devices]
        events = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        senders = result[f"{name}_cells"] = np.searchsorted(cells.tolist(), events["senders"])
        # NEST stamps an event with the end of its step.
        result[f"{name}_steps"] = (
            np.array(events["times"], dtype=np.int64) - 1 - start - shifts[senders]
        )
    np.savez(folder / "result.npz", voltages=events.get("V_m", []), **result)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
