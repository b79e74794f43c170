"""Earlier releases, taken from the git history, as something to compare with."""

import os
import subprocess
import sys
from pathlib import Path

FIRST_RELEASE = "e3c176b"
LAST_RELEASE = "2b3e2b4"
CHECKOUT = Path(__file__).parents[2]


def unpack(commit: str, folder: Path) -> Path:
    """Put the package as it was at `commit` into `folder`, unless it is there already."""
    if not (folder / "bwdask").exists():
        folder.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", commit, "bwdask"], cwd=CHECKOUT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def run_python(folder: Path, *arguments: object) -> None:
    """Run Python so that it imports the bwdask in `folder`."""
    command = [sys.executable, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)


def released_command(folder: Path, *arguments: object) -> None:
    """Run a command of the first release, which is unpacked in `folder`."""
    run_python(unpack(FIRST_RELEASE, folder), "-m", "bwdask", *arguments)
