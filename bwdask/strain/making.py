"""A worker's task: the SFTs of one block, one at a time, into one file."""

import os
import uuid
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
from igwn_segments import segment, segmentlist
from numpy.typing import NDArray

from bwdask.errors import InputError, RunError
from bwdask.formats.sft import append_sft, standard_name
from bwdask.formats.strain import Contents, spans
from bwdask.strain import open_data
from bwdask.strain.reader import StrainReader
from bwdask.strain.schedule import Block, Piece
from bwdask.strain.sources import Source, check_name
from bwdask.strain.transform import Recipe, transform


@dataclass
class Receipt:
    """What became of a block. `done` is the GPS time that it has dealt with, and `marks` are its sources'.

    `events` has the GPS spans of each kind: "glitch", "zeros", "dropped", "nan" and "flagged".
    `file` and `size` (bytes) are those of the SFTs that begin at `starts`, if there are any.
    """

    detector: str
    marks: list[str]
    done: list[tuple[int, int]] = field(default_factory=list)
    starts: list[int] = field(default_factory=list)
    events: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    file: str = ""
    size: int = 0

    def note(self, kind: str, times: segmentlist, within: segment, shift: int = 0) -> None:
        for start, end in times & segmentlist([within]):
            self.events.setdefault(kind, []).append((start + shift, end + shift))


class Workshop:
    """What a worker keeps between blocks: the last file, which the next block may need, stays open."""

    def __init__(self, recipe: Recipe, scratch: Path) -> None:
        self.recipe, self.scratch = recipe, scratch
        self._reader = StrainReader()
        self._open: tuple[Source, Contents] | None = None

    def close(self) -> None:
        self._reader.close()
        self._open = None

    def _fetch(self, source: Source) -> Contents:
        with open_data.download(source.address) as file:
            contents = self._reader.open(source.address, file)[0]
        check_name(source.address, source.mark, contents)
        if contents.detector != source.contents.detector:
            raise RunError(f"The server lists {source.address} for {source.contents.detector}, which it is not from.")
        return contents

    def _contents(self, source: Source) -> Contents:
        if self._open is None or self._open[0] != source:
            if source.is_remote:
                self._open = source, self._fetch(source)
            else:
                self._open = source, self._reader.open_path(source.address, [source.contents.channel])[0]
        return self._open[1]

    def _read(self, piece: Piece, receipt: Receipt) -> NDArray | int:
        """A piece's strain, shape (seconds, rate); or, if some of it is bad, the time at which to try again."""
        try:
            contents, wanted = self._contents(piece.source), segment(piece.start, piece.end)
            if bad := segmentlist([wanted]) - (contents.present - contents.vetoed):
                receipt.note("flagged", contents.vetoed, wanted)
                return bad[-1][1]
            strain = self._reader.read(contents.channel, *wanted)
        except BaseException:
            self.close()
            raise
        self.recipe.require_rate(piece.source.address, strain.shape[1])
        if bad := spans(~np.isfinite(strain).all(axis=1), piece.start):
            receipt.note("nan", bad, wanted)
            return bad[-1][1]
        return strain

    def strain(self, pieces: list[Piece], start: int, receipt: Receipt) -> NDArray | int:
        """As `_read`, for the SFT from GPS `start`."""
        parts: list[NDArray] = []
        for first, last, source in pieces:
            if (first := max(first, start)) >= (last := min(last, start + self.recipe.tsft)):
                continue
            attempt = partial(self._read, Piece(first, last, source), receipt)
            part = open_data.with_retries(source.address, attempt) if source.is_remote else attempt()
            if isinstance(part, int):
                return part
            if parts and part.shape[1] != parts[0].shape[1]:
                return first
            parts.append(part)
        return np.concatenate(parts) if len(parts) > 1 else parts[0]


def _make_stretch(workshop: Workshop, pieces: list[Piece], receipt: Receipt, path: str) -> None:
    recipe, tsft = workshop.recipe, workshop.recipe.tsft
    first, last = pieces[0].start, pieces[-1].end
    time, reached = first, last - (last - first) % tsft
    while time + tsft <= last:
        strain = workshop.strain(pieces, time, receipt)
        if isinstance(strain, int):
            time = strain
            continue
        bins, glitches, zeros = transform(strain.ravel(), strain.shape[1], recipe)
        receipt.note("glitch", glitches, segment(0, tsft), time)
        receipt.note("zeros", zeros, segment(0, tsft), time)
        if bins is None:
            receipt.note("dropped", segmentlist([segment(0, tsft)]), segment(0, tsft), time)
        elif np.isfinite(bins).all():
            append_sft(path, receipt.detector, time, tsft, recipe.first_bin, bins, recipe.taper)
            receipt.starts.append(time)
        else:
            names = " or ".join(one.source.address for one in pieces if one.start - tsft < time < one.end)
            raise InputError(f"{names} holds values far too large for strain after GPS {time}. Replace it.")
        time += tsft
        reached = max(reached, time)
    receipt.done.append((first, reached))


def make_block(workshop: Workshop, block: Block) -> tuple[Receipt, str] | InputError | RunError:
    """The receipt, and the scratch file that has the SFTs; or why there is none, so that other blocks can go on."""
    receipt = Receipt(block.detector, sorted({piece.source.mark for pieces in block.stretches for piece in pieces}))
    path = str(workshop.scratch / f"{uuid.uuid4().hex}.partial")
    try:
        for pieces in block.stretches:
            _make_stretch(workshop, pieces, receipt, path)
        if receipt.starts:
            with open(path, "ab") as file:
                os.fsync(file.fileno())
                receipt.size = file.tell()
            receipt.file = standard_name(block.detector, workshop.recipe.tsft, receipt.starts)
    except (InputError, RunError) as error:
        return error
    except OSError as error:
        return RunError(f"A worker cannot write its files: {error}. Mend this, then run the same command again.")
    return receipt, path
