"""The strain that is on offer: which file has which detector's data, and when."""

import hashlib
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

from bwdask.errors import InputError
from bwdask.formats.strain import Contents
from bwdask.formats.units import DETECTORS
from bwdask.strain.reader import StrainReader

# The field's file names (LIGO-T010150): observatories, description, GPS start and duration.
FILE_NAME = re.compile(r"([A-Z]+)-([^-]+)-(\d{9,10})-(\d+)\.\w+")


class Source(NamedTuple):
    """One detector's strain in the file at `address`, a path or a URL. `mark` tells it from other data."""

    address: str
    mark: str
    contents: Contents

    @property
    def is_remote(self) -> bool:
        return not os.path.isabs(self.address)


def check_name(address: str, name: str, contents: Contents) -> None:
    """Refuse strain from a detector that is unknown, or from another detector or time than the file's name says."""
    if contents.detector not in DETECTORS:
        raise InputError(f"{address} is from {contents.detector!r}, but one of {', '.join(DETECTORS)} is wanted.")
    if not (match := FILE_NAME.fullmatch(name)):
        return
    sites, description, start, duration = match.groups()
    named = [detector for detector in DETECTORS if detector in description.split("_")]
    if contents.detector[0] not in sites or (len(sites) == 1 and named and contents.detector not in named):
        raise InputError(f"{address} holds strain from {contents.detector}, against its name. Leave it out.")
    if contents.present and not int(start) <= contents.present[0][0] < int(start) + int(duration):
        raise InputError(f"{address} holds strain from GPS {contents.present[0][0]}, against its name. Leave it out.")


def _mark(path: str, channel: str) -> str:
    """A digest of a file's size and of samples of its bytes, which survives moving it."""
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        parts = [os.pread(file.fileno(), 4096, size * part // 8) for part in range(1, 8)]
    return hashlib.sha256(repr((size, channel, parts)).encode()).hexdigest()[:16]


def survey(reader: StrainReader, path: str, channels: Sequence[str]) -> list[Source]:
    """What a file holds, from its headers and flags. `channels` are those that the user named, if any."""
    found = reader.open_path(path, channels)
    for contents in found:
        check_name(path, os.path.basename(path), contents)
        if channels and not any(name[2:3] != ":" or name[:2] == contents.detector for name in channels):
            raise InputError(f"{path} is from {contents.detector}, but --channel asks for {' and '.join(channels)}.")
    if len({contents.detector for contents in found}) < len(found):
        listed = " and ".join(contents.channel for contents in found)
        raise InputError(f"{path} has {listed}, but one channel a detector is wanted. Choose with --channel.")
    return [Source(path, _mark(path, contents.channel), contents) for contents in found]
