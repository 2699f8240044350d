import argparse
import importlib
import json
from pathlib import Path

import benchmarks

PARTS = (
    *("runs", "kernel", "gaps", "clouds", "games", "coupled", "calibration", "errors", "models", "gallery"),
    *("rows", "scaling", "serving", "shocks", "solves", "tables", "verdicts"),
)

parser = argparse.ArgumentParser("python -m benchmarks", description=benchmarks.__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (all)")
parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"), help="the folder for results")
parser.add_argument("--seeds", type=int, default=3, help="how many seeds")
parser.add_argument("--minutes", type=float, default=10, help="gaps: the budget of each run")
parser.add_argument("--cases", nargs="+", metavar="NAME", help="only these problems, such as ot-50")
parser.add_argument(
    "--limits", nargs="+", type=float, default=[15, 40, 0], help="clouds, games, coupled: seconds; 0 is none"
)
parser.add_argument("--record", action="store_true", help="verdicts: write the record anew")
parser.add_argument("--recipes", nargs="+", default=["default", "paper"], help="gaps: also full, for --noreduce")

if __name__ == "__main__":
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"{unknown.pop()} is not one of {', '.join(PARTS)}")
    options.out.mkdir(parents=True, exist_ok=True)
    for part in options.parts or PARTS:
        print(f"\n## {part}\n")
        rows: list[dict[str, object]] = []
        for row in importlib.import_module(f"benchmarks.{part}").measure(options):
            cells = {name: value for name, value in row.items() if not isinstance(value, list)}
            if not rows:
                print(f"| {' | '.join(cells)} |\n|{'---|' * len(cells)}")
            print(
                "|", " | ".join(f"{v:.4g}" if isinstance(v, float) else str(v) for v in cells.values()), "|", flush=True
            )
            rows.append(row)
            (options.out / f"{part}.json").write_text(json.dumps(rows))
