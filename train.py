"""`python train.py FLAGS` is `mfgtf train FLAGS`."""

import sys

from mfgtf.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
