"""Whether pairs with synapses meet `tol`, by the method of `further_accuracy`."""

import argparse

from circuit_draws import circuit
from further_accuracy import study

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=(3000, 3030), metavar=("FIRST", "END")
    )
    study(circuit, parser.parse_args().seeds, 1e-3)
