"""Run the commands of docs/tutorial.md, and make that page's printed output and pictures again."""

import argparse
import tempfile
from pathlib import Path

from workflows.tutorial.page import PAGE, run_page
from workflows.tutorial.pictures import draw_all, photograph_report

if __name__ == "__main__":
    argparse.ArgumentParser(prog="python -m workflows.tutorial", description=__doc__).parse_args()
    images = PAGE.parent / "images"
    with tempfile.TemporaryDirectory() as scratch:
        text, results = run_page(Path(scratch))
        PAGE.write_text(text, encoding="utf-8")
        draw_all(results, images)
        photograph_report(results, images)
    print(f"Rewrote {PAGE} and its pictures. Check that its sentences still fit them.")
