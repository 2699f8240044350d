import argparse
from pathlib import Path

import experiments
from experiments.paper import EXPERIMENTS, Lab

parser = argparse.ArgumentParser("python -m experiments", description=experiments.__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(EXPERIMENTS)} (all)")
parser.add_argument("--out", type=Path, default=Path("runs/paper"), help="the folder for runs, tables and figures")
parser.add_argument("--dims", type=int, nargs="+", default=[2, 10, 50, 100], help="table1: the dimensions")

if __name__ == "__main__":
    options = parser.parse_args()
    if unknown := set(options.names) - set(EXPERIMENTS):
        parser.error(f"{unknown.pop()} is not one of {', '.join(EXPERIMENTS)}")
    lab = Lab(options.out, options.dims)
    for name in options.names or EXPERIMENTS:
        print(lab.table(name), flush=True)
