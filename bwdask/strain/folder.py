"""A folder of SFTs, which only ever gains files.

A block's receipt is written before its SFT file appears, and counts only while that file is there. So a command
that is killed at any moment leaves each block either done or not begun.
"""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

from igwn_segments import segmentlist

from bwdask.errors import InputError
from bwdask.store.files import replace_file, sync_folder, writing
from bwdask.store.locking import locked
from bwdask.strain.making import Receipt
from bwdask.strain.schedule import union
from bwdask.strain.transform import Recipe

RECORD = "record.csv"
_RECIPE = "recipe.json"
_OWN = ".bwdask"
_FORMAT = 1


class SftFolder:
    """A folder that this process has locked. `receipts` are those of its finished blocks."""

    def __init__(self, path: Path, recipe: Recipe) -> None:
        self.path, self.scratch = path, path / _OWN / "scratch"
        self.receipts: list[Receipt] = []
        self._recipe = recipe
        try:
            saved = {file: Receipt(**json.loads(file.read_bytes())) for file in sorted(path.glob(f"{_OWN}/*.json"))}
            before = json.loads((path / _RECIPE).read_bytes()) if saved else {}
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"The records in {path} are damaged ({error}). Choose another --out.") from None
        if saved and before != self._settings():
            raise InputError(self._mismatch(before))
        if strays := sorted({file.name for file in path.glob("*.sft")} - {one.file for one in saved.values()}):
            raise InputError(f"{path} holds {strays[0]}, which it has no record of. Move it, or choose another --out.")
        for file, receipt in saved.items():
            sfts = path / receipt.file
            if receipt.file and not sfts.exists():
                file.unlink()
            elif receipt.file and sfts.stat().st_size != receipt.size:
                raise InputError(f"{sfts} has changed since it was made. Delete it, and it is made again.")
            else:
                self.receipts.append(receipt)

    def _settings(self) -> dict[str, float]:
        return {"format": _FORMAT} | asdict(self._recipe)

    def _mismatch(self, before: dict) -> str:
        if before.pop("format", None) != _FORMAT or before.keys() != asdict(self._recipe).keys():
            return f"{self.path} was made by another version of bwdask. Choose another --out."
        return (
            f"{self.path} holds {Recipe(**before)}, but {self._recipe} are asked for. "
            "It was left as it is: choose another --out."
        )

    def of(self, detector: str) -> list[Receipt]:
        return [receipt for receipt in self.receipts if receipt.detector == detector]

    def events(self, detector: str, kind: str) -> segmentlist:
        return union(receipt.events.get(kind, []) for receipt in self.of(detector))

    def add(self, receipt: Receipt, made: str) -> None:
        """Take in a finished block, whose SFTs are in the scratch file `made`."""
        with writing(self.path):
            if not self.receipts:
                replace_file(self.path / _RECIPE, json.dumps(self._settings(), indent=1).encode())
            name = f"{receipt.detector}-{receipt.done[0][0]}.json"
            replace_file(self.path / _OWN / name, json.dumps(asdict(receipt)).encode())
            if receipt.file:
                Path(made).replace(self.path / receipt.file)
                sync_folder(self.path)
        self.receipts.append(receipt)

    def write_record(self) -> None:
        """List for people what was gated and left out."""
        kinds = {(receipt.detector, kind) for receipt in self.receipts for kind in receipt.events}
        rows = sorted((detector, *span, kind) for detector, kind in kinds for span in self.events(detector, kind))
        lines = [f"{detector},{start:.3f},{end:.3f},{kind}\n" for detector, start, end, kind in rows]
        with writing(self.path):
            replace_file(self.path / RECORD, "".join(["detector,start,end,what\n", *lines]).encode())


def require_usable(path: Path) -> None:
    """Refuse a place that holds anything but the work of this command."""
    try:
        others = sorted(one.name for one in path.iterdir() if not one.name.startswith(".")) if path.exists() else []
    except OSError as error:
        raise InputError(f"Cannot use {path} for the SFTs: {error.strerror}. Choose another --out.") from None
    if others and not (path / _OWN).is_dir():
        raise InputError(f"{path} holds other things, such as {others[0]}. Choose a new or empty folder for --out.")


@contextmanager
def open_folder(path: Path, recipe: Recipe) -> Iterator[SftFolder]:
    """Make or reopen a folder, as its only writer."""
    require_usable(path)
    try:
        (path / _OWN).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror}. Choose another --out.") from None
    with locked(path):
        folder = SftFolder(path, recipe)
        with writing(path):
            shutil.rmtree(folder.scratch, ignore_errors=True)
            folder.scratch.mkdir(exist_ok=True)
        try:
            yield folder
        finally:
            shutil.rmtree(folder.scratch, ignore_errors=True)
            if folder.receipts:
                folder.write_record()
