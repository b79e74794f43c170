"""SFTs of which only the times are known. They give a search's segments and bank, but no data."""

from dataclasses import dataclass

from numpy.typing import NDArray

from bwdask.data.dataset import ALL_BINS
from bwdask.data.sft_files import SftFiles
from bwdask.errors import InputError


@dataclass(frozen=True)
class AbsentSfts(SftFiles):
    """`problem` says why the files cannot be read, and what to do. Any attempt to read them raises it."""

    problem: str

    def ranges_held_at(self, detector: str, times: NDArray) -> list[range]:
        return [ALL_BINS]

    def read(self, detector: str, times: NDArray, bins: range) -> NDArray:
        raise InputError(self.problem)
