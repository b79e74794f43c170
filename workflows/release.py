"""The first release's commands, taken from the git history, as something to compare with."""

import os
import subprocess
import sys
from pathlib import Path

RELEASE = "e3c176b"


def released_command(folder: Path, *arguments: object) -> None:
    """Unpack it in `folder`, and run it there."""
    if not (folder / "bwdask").exists():
        folder.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", RELEASE, "bwdask"], cwd=Path(__file__).parents[1])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    command, environment = [sys.executable, "-m", "bwdask", *map(str, arguments)], {"PYTHONPATH": str(folder)}
    subprocess.run(command, cwd=folder, env=os.environ | environment, check=True, stdout=subprocess.DEVNULL)
