"""Files that bwdask writes for the user, without ever replacing one of theirs."""

from os import PathLike
from pathlib import Path

from bwdask.errors import InputError
from bwdask.formats.paths import expanded


def write_new_file(path: str | PathLike[str], text: str) -> None:
    """Write text to a file that does not exist yet."""
    try:
        with open(expanded(path), "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another name.") from None


def make_folder(path: Path) -> None:
    """Make a folder and its parents, unless it exists."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create {path}: {error.strerror}. Choose a writable place.") from None
