"""Redraw the computed figures of Deniz & Rotter, and print what each one measures.

The paper is "Joint statistics of strongly correlated neurons via dimensionality reduction".
"""

import argparse
import io
import warnings
from pathlib import Path

import asymmetry_figures
import common
import grid_figures
import matplotlib.pyplot as plt
import truncation_figures
from PIL import Image

import lowrank_lif as ll

FIGURES = {
    "03": truncation_figures.eigenbasis,
    "04": truncation_figures.reconstruction,
    "05": truncation_figures.right_against_left,
    "06": truncation_figures.convergence,
    "07": asymmetry_figures.against_simulation,
    "08": asymmetry_figures.covariances,
    "09": asymmetry_figures.densities,
    "10": grid_figures.transfer,
    "11": grid_figures.time_step,
    "ranks": truncation_figures.ranks,
}


def save(figure, path):
    """Write a PNG with a palette, which is small enough for the manual."""
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=80)
    plt.close(figure)
    Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
        path, optimize=True
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=FIGURES, default=list(FIGURES))
    parser.add_argument("--folder", type=Path, default=Path("output"))
    parser.add_argument("--draft", action="store_true", help="few points, wide bins, short runs")
    arguments = parser.parse_args()
    common.is_draft = arguments.draft
    arguments.folder.mkdir(parents=True, exist_ok=True)
    # The paper's method misses the default tolerance. By how much is what the figures show.
    warnings.filterwarnings("ignore", "With your mesh|The reduced model", ll.AccuracyWarning)
    for name in arguments.only:
        path = arguments.folder / f"paper-{name}.png"
        print(path, flush=True)
        save(FIGURES[name](), path)


if __name__ == "__main__":
    main()
