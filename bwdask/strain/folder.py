"""A folder of SFTs, which only ever gains files.

A portion's receipt is written before its file of SFTs appears, and counts only while that file is there. So a command
that is killed at any moment leaves each portion either done or not begun.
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
# The subfolder for the receipts and the scratch files.
_HIDDEN = ".bwdask"
_FORMAT = 1


class SftFolder:
    """A folder that this process has locked. `receipts` are those of its finished portions."""

    def __init__(self, path: Path, recipe: Recipe) -> None:
        self.path = path
        self.recipe = recipe
        self.scratch = path / _HIDDEN / "scratch"
        self.receipts: list[Receipt] = []
        try:
            receipt_paths = sorted(path.glob(f"{_HIDDEN}/*.json"))
            saved = {file: Receipt(**json.loads(file.read_bytes())) for file in receipt_paths}
            saved_settings = dict(json.loads((path / _RECIPE).read_bytes())) if saved else self._settings()
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"The records in {path} are damaged ({error}). Choose another --out.") from None
        self._require_same_recipe(saved_settings)
        self._require_no_strays(list(saved.values()))
        for receipt_path, receipt in saved.items():
            self._take_up(receipt_path, receipt)

    def _settings(self) -> dict[str, float]:
        return {"format": _FORMAT} | asdict(self.recipe)

    def _require_same_recipe(self, saved_settings: dict) -> None:
        if saved_settings == self._settings():
            return
        if saved_settings.keys() != self._settings().keys() or saved_settings.pop("format") != _FORMAT:
            raise InputError(f"{self.path} was made by another version of bwdask. Choose another --out.")
        raise InputError(
            f"{self.path} holds {Recipe(**saved_settings)}, but {self.recipe} are asked for. "
            "It was left as it is: choose another --out."
        )

    def _require_no_strays(self, receipts: list[Receipt]) -> None:
        strays = {file.name for file in self.path.glob("*.sft")} - {receipt.file for receipt in receipts}
        if strays:
            raise InputError(
                f"{self.path} holds {min(strays)}, which it has no record of. Move it, or choose another --out."
            )

    def _take_up(self, receipt_path: Path, receipt: Receipt) -> None:
        """Count a saved receipt, unless its file of SFTs is missing, in which case the portion is made again."""
        if receipt.file:
            sft_path = self.path / receipt.file
            if not sft_path.exists():
                receipt_path.unlink()
                return
            if sft_path.stat().st_size != receipt.size:
                raise InputError(f"{sft_path} has changed since it was made. Delete it, and it is made again.")
        self.receipts.append(receipt)

    def receipts_of(self, detector: str) -> list[Receipt]:
        return [receipt for receipt in self.receipts if receipt.detector == detector]

    def events(self, detector: str, kind: str) -> segmentlist:
        """Return the GPS times of one kind of event, as `Receipt.events` names them."""
        return union(receipt.events.get(kind, []) for receipt in self.receipts_of(detector))

    def add(self, receipt: Receipt, scratch_path: str) -> None:
        """Take in a finished portion, whose SFTs are in a scratch file."""
        first_time, _ = receipt.done[0]
        receipt_path = self.path / _HIDDEN / f"{receipt.detector}-{first_time}.json"
        with writing(self.path):
            if not self.receipts:
                replace_file(self.path / _RECIPE, json.dumps(self._settings(), indent=1).encode())
            replace_file(receipt_path, json.dumps(asdict(receipt)).encode())
            if receipt.file:
                Path(scratch_path).replace(self.path / receipt.file)
                sync_folder(self.path)
        self.receipts.append(receipt)

    def write_record(self) -> None:
        """List for people what was gated and what was left out."""
        rows = []
        for detector, kind in {(receipt.detector, kind) for receipt in self.receipts for kind in receipt.events}:
            rows += [(detector, start, end, kind) for start, end in self.events(detector, kind)]
        lines = ["detector,start,end,what\n"]
        lines += [f"{detector},{start:.3f},{end:.3f},{kind}\n" for detector, start, end, kind in sorted(rows)]
        with writing(self.path):
            replace_file(self.path / RECORD, "".join(lines).encode())


def require_usable(path: Path) -> None:
    """Refuse a folder that holds anything but the work of this command."""
    try:
        names = [entry.name for entry in path.iterdir()] if path.exists() else []
    except OSError as error:
        raise InputError(f"Cannot use {path} for the SFTs: {error.strerror}. Choose another --out.") from None
    visible = [name for name in names if not name.startswith(".")]
    if visible and not (path / _HIDDEN).is_dir():
        raise InputError(f"{path} holds other things, such as {min(visible)}. Choose a new or empty folder for --out.")


@contextmanager
def open_folder(path: Path, recipe: Recipe) -> Iterator[SftFolder]:
    """Make or reopen a folder, as its only writer."""
    require_usable(path)
    try:
        (path / _HIDDEN).mkdir(parents=True, exist_ok=True)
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
