"""The strain that is on offer: which file has which detector's data, and when."""

import hashlib
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

from bwdask.errors import InputError
from bwdask.formats.strain import Contents, detectors_in, split_channel
from bwdask.formats.units import DETECTORS
from bwdask.strain.reader import StrainReader

# The field's convention for the names of files (LIGO-T010150), as in H-H1_GWOSC_O3a_4KHZ_R1-1238163456-4096.hdf5.
STANDARD_NAME = re.compile(r"(?P<sites>[A-Z]+)-(?P<description>[^-]+)-(?P<start>\d{9,10})-(?P<duration>\d+)\.\w+")


class Source(NamedTuple):
    """One detector's strain in the file at `address`, which is an absolute path or a URL.

    `fingerprint` tells this strain from any other, wherever its file is. `detector_origin` says what the detector
    was taken from, if the file's contents do not give it.
    """

    address: str
    fingerprint: str
    contents: Contents
    detector_origin: str = ""

    @property
    def is_remote(self) -> bool:
        return not os.path.isabs(self.address)


def check_name(address: str, file_name: str, contents: Contents) -> None:
    """Refuse strain from a detector that is unknown, or from another detector or time than the file's name says."""
    detector = contents.detector
    if detector not in DETECTORS:
        raise InputError(f"{address} is from {detector!r}, but one of {', '.join(DETECTORS)} is wanted.")
    name = STANDARD_NAME.fullmatch(file_name)
    if not name:
        return
    described = [word for word in name["description"].split("_") if word in DETECTORS]
    describes_another = len(name["sites"]) == 1 and described and detector not in described
    if detector[0] not in name["sites"] or describes_another:
        raise InputError(f"{address} holds strain from {detector}, against its name. Leave it out.")
    if contents.present:
        first_second, _ = contents.present[0]
        if not 0 <= first_second - int(name["start"]) < int(name["duration"]):
            raise InputError(f"{address} holds strain from GPS {first_second}, against its name. Leave it out.")


def _fingerprint(path: str, channel: str) -> str:
    """Digest a file's size and seven samples of its bytes. Folders of SFTs record this, so it must never change."""
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        samples = [os.pread(file.fileno(), 4096, size * eighth // 8) for eighth in range(1, 8)]
    return hashlib.sha256(repr((size, channel, samples)).encode()).hexdigest()[:16]


def _detectors_in_file_name(file_name: str) -> list[str]:
    name = STANDARD_NAME.fullmatch(file_name)
    if not name:
        return detectors_in(file_name)
    # The site decides, since a description may hold a version, as H1_LOSC_4_V1 does.
    at_site = [detector for detector in DETECTORS if detector[0] in name["sites"]]
    described = [detector for detector in detectors_in(name["description"]) if detector in at_site]
    return described or at_site


def _find_detector(path: str, channel: str, channels: Sequence[str], detectors: Sequence[str]) -> tuple[str, str]:
    """Find the detector of a channel whose file does not record it. Returns it, and what it was taken from."""
    prefixed = [split_channel(name) for name in channels]
    clues = {
        "the file's name": _detectors_in_file_name(os.path.basename(path)),
        "--channel": [detector for detector, rest in prefixed if detector and rest == channel],
        "--detectors": detectors,
    }
    for origin, named in clues.items():
        if len(named) == 1:
            return named[0], origin
    raise InputError(
        f"{path} does not say which detector its channel {channel!r} is from. Put the detector in the file's name, "
        "or give one detector's files at a time, with --detectors."
    )


def survey(reader: StrainReader, path: str, channels: Sequence[str], detectors: Sequence[str]) -> list[Source]:
    """Find what a file holds, from its headers and flags. The user named the `channels` and `detectors`, if any."""
    # An empty prefix stands for any detector.
    prefixes = {split_channel(name)[0] for name in channels} or {""}
    sources = []
    for contents in reader.open_path(path, channels):
        origin = ""
        if not contents.detector:
            detector, origin = _find_detector(path, contents.channel, channels, detectors)
            contents = contents._replace(detector=detector)
        check_name(path, os.path.basename(path), contents)
        if prefixes.isdisjoint(["", contents.detector]):
            raise InputError(f"{path} is from {contents.detector}, but --channel asks for {' and '.join(channels)}.")
        sources.append(Source(path, _fingerprint(path, contents.channel), contents, origin))
    if len({source.contents.detector for source in sources}) < len(sources):
        listed = " and ".join(source.contents.channel for source in sources)
        raise InputError(f"{path} has {listed}, but one channel a detector is wanted. Choose with --channel.")
    return sources
