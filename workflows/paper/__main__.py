"""Regenerate the paper's figures and tables. The full run takes about two core-hours."""

import argparse
from importlib import import_module
from pathlib import Path

from bwdask.cluster.launch import Resources
from workflows.paper.settings import Settings

PARTS = ("tilings", "mismatch", "counts", "depths", "costs", "detection")

parser = argparse.ArgumentParser(prog="python -m workflows.paper", description=__doc__)
parser.add_argument("parts", nargs="*", default=PARTS, help=f"any of {', '.join(PARTS)}")
parser.add_argument("--quick", action="store_true", help="a small version of each part")
parser.add_argument("--output", type=Path, help="default: output/paper, or output/paper-quick")
parser.add_argument("--workers", type=int)
arguments = parser.parse_args()
if unknown := set(arguments.parts) - set(PARTS):
    parser.error(f"unknown parts {sorted(unknown)}: choose from {', '.join(PARTS)}")
folder = arguments.output or Path("output", "paper-quick" if arguments.quick else "paper")
folder.mkdir(parents=True, exist_ok=True)
with Resources(workers=arguments.workers).connect(folder) as connection:
    for part in arguments.parts:
        import_module(f"workflows.paper.{part}").main(Settings(folder, arguments.quick, connection.client))
