"""A worker's task: the SFTs of one portion of strain, one at a time, into one file."""

import os
import uuid
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from igwn_segments import segment, segmentlist
from numpy.typing import NDArray

from bwdask.errors import InputError, RunError
from bwdask.formats.sft import append_sft, standard_name
from bwdask.formats.strain import Contents, marked_times
from bwdask.strain import checks, downloads
from bwdask.strain.reader import StrainReader
from bwdask.strain.schedule import Piece, Portion
from bwdask.strain.sources import Source, check_name
from bwdask.strain.transform import Recipe, transform


@dataclass
class Receipt:
    """What became of a portion. A folder of SFTs keeps it as JSON, so a new field needs a default.

    Attributes
    ----------
    marks
        The fingerprints of the portion's sources.
    done
        The GPS spans that it has dealt with, whether or not they gave SFTs.
    starts
        The GPS start of each SFT.
    events
        The GPS spans of each kind of event: "glitch", "zeros", "dropped", "nan" and "flagged".
    file, size
        The name of the file of SFTs, if there are any, and its size in bytes.
    warnings
        The first warning of each kind: "rate" and "level".
    """

    detector: str
    marks: list[str]
    done: list[tuple[int, int]] = field(default_factory=list)
    starts: list[int] = field(default_factory=list)
    events: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    file: str = ""
    size: int = 0
    warnings: dict[str, str] = field(default_factory=dict)

    def note_events(self, kind: str, times: segmentlist, within: segment, origin: int = 0) -> None:
        """Note the part of `times` that lies `within` a span. Both are in seconds from GPS `origin`."""
        for start, end in times & segmentlist([within]):
            self.events.setdefault(kind, []).append((origin + start, origin + end))

    def note_warning(self, kind: str, message: str | None) -> None:
        if message:
            self.warnings.setdefault(kind, message)


class _Skip(NamedTuple):
    """Stands for strain that cannot make an SFT. The next SFT to try starts at the GPS time `until`."""

    until: int


class SftMaker:
    """What a worker keeps between portions: the last strain file stays open, as the next portion may need it."""

    def __init__(self, recipe: Recipe, scratch: Path) -> None:
        self._recipe = recipe
        self._scratch = scratch
        self._reader = StrainReader()
        self._open_source: Source | None = None

    def close(self) -> None:
        self._reader.close()
        self._open_source = None

    def make_file(self, portion: Portion) -> tuple[Receipt, str]:
        """Make a portion's SFTs. Returns its receipt, and the path of the scratch file that has the SFTs."""
        fingerprints = {piece.source.fingerprint for stretch in portion.stretches for piece in stretch}
        receipt = Receipt(portion.detector, sorted(fingerprints))
        path = str(self._scratch / f"{uuid.uuid4().hex}.partial")
        for stretch in portion.stretches:
            self._make_stretch(stretch, receipt, path)
        if receipt.starts:
            with open(path, "ab") as file:
                os.fsync(file.fileno())
                receipt.size = file.tell()
            receipt.file = standard_name(portion.detector, self._recipe.tsft, receipt.starts)
        return receipt, path

    def _make_stretch(self, stretch: list[Piece], receipt: Receipt, path: str) -> None:
        tsft = self._recipe.tsft
        start = stretch[0].start
        end = stretch[-1].end
        # A remainder that no SFT uses is not done, since strain that comes later may complete it.
        done_until = end - (end - start) % tsft
        time = start
        while time + tsft <= end:
            cut_pieces = [piece.within(time, time + tsft) for piece in stretch]
            pieces = [piece for piece in cut_pieces if piece.start < piece.end]
            strain = self._read_pieces(pieces, receipt)
            if isinstance(strain, _Skip):
                time = strain.until
                continue
            self._make_sft(strain, pieces, receipt, path)
            time += tsft
            done_until = max(done_until, time)
        receipt.done.append((start, done_until))

    def _make_sft(self, strain: NDArray, pieces: list[Piece], receipt: Receipt, path: str) -> None:
        """Add an SFT to the file at `path`, unless too much of its `strain` is gated."""
        recipe = self._recipe
        start = pieces[0].start
        whole_sft = segment(0, recipe.tsft)
        bins, glitches, zeros = transform(strain.ravel(), strain.shape[1], recipe)
        receipt.note_events("glitch", glitches, whole_sft, origin=start)
        receipt.note_events("zeros", zeros, whole_sft, origin=start)
        if bins is None:
            receipt.note_events("dropped", segmentlist([whole_sft]), whole_sft, origin=start)
            return
        names = " or ".join(piece.source.address for piece in pieces)
        if not np.isfinite(bins).all():
            raise InputError(f"{names} holds values far too large for strain after GPS {start}. Replace it.")
        receipt.note_warning("level", checks.level_warning(names, bins, recipe))
        append_sft(path, receipt.detector, start, recipe.tsft, recipe.first_bin, bins, recipe.taper)
        receipt.starts.append(start)

    def _read_pieces(self, pieces: list[Piece], receipt: Receipt) -> NDArray | _Skip:
        """Read the strain of one SFT, shape (seconds, rate)."""
        parts: list[NDArray] = []
        for piece in pieces:
            if piece.source.is_remote:
                part = downloads.with_retries(piece.source.address, partial(self._read_piece, piece, receipt))
            else:
                part = self._read_piece(piece, receipt)
            if isinstance(part, _Skip):
                return part
            if parts and part.shape[1] != parts[0].shape[1]:
                # No SFT spans a change of the sample rate.
                return _Skip(piece.start)
            parts.append(part)
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def _read_piece(self, piece: Piece, receipt: Receipt) -> NDArray | _Skip:
        wanted = segment(piece.start, piece.end)
        try:
            contents = self._open(piece.source)
            # The flags of open data are known only now that the file is here.
            unusable = segmentlist([wanted]) - (contents.present - contents.vetoed)
            if unusable:
                receipt.note_events("flagged", contents.vetoed, wanted)
                return _Skip(unusable.extent()[1])
            strain = self._reader.read(contents.channel, piece.start, piece.end)
        except BaseException:
            self.close()
            raise
        rate = strain.shape[1]
        checks.require_fast_enough(piece.source.address, rate, self._recipe)
        if not piece.source.is_remote:
            receipt.note_warning("rate", checks.rate_warning(piece.source.address, rate, self._recipe))
        not_finite = marked_times(~np.isfinite(strain).all(axis=1), piece.start)
        if not_finite:
            receipt.note_events("nan", not_finite, wanted)
            return _Skip(not_finite.extent()[1])
        return strain

    def _open(self, source: Source) -> Contents:
        """Make a source's file the open one, and return what it really holds."""
        if source != self._open_source:
            if source.is_remote:
                self._open_contents = self._fetch(source)
            else:
                channel = source.contents.channel
                matches = self._reader.open_path(source.address, [channel])
                self._open_contents = next(contents for contents in matches if contents.channel == channel)
            self._open_source = source
        return self._open_contents

    def _fetch(self, source: Source) -> Contents:
        with downloads.download(source.address, permits=self._scratch) as file:
            contents = self._reader.open(source.address, file)[0]
        check_name(source.address, downloads.file_name(source.address), contents)
        if contents.detector != source.contents.detector:
            raise RunError(f"The server lists {source.address} for {source.contents.detector}, which it is not from.")
        return contents


def make_portion(maker: SftMaker, portion: Portion) -> tuple[Receipt, str] | InputError | RunError:
    """The task: `SftMaker.make_file`, but an error is returned and not raised, so that the other portions go on."""
    try:
        return maker.make_file(portion)
    except (InputError, RunError) as error:
        return error
    except OSError as error:
        return RunError(f"A worker cannot write its files: {error}. Mend this, then run the same command again.")
