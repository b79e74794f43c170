"""GWOSC's data-quality masks, which have one value a second, and a bit for each flag that the second passes."""

import re
from collections.abc import Sequence

import numpy as np
from igwn_segments import segmentlist
from numpy.typing import NDArray

from bwdask.formats.strain import Contents, Unusable, marked_times

# The bits of GWOSC's masks from O1 to O3, and from O4 on.
_O1_BITS = ("DATA", "CBC_CAT1", "CBC_CAT2", "CBC_CAT3", "BURST_CAT1", "BURST_CAT2", "BURST_CAT3")
_O4_BITS = (*_O1_BITS, "STOCH_CAT1", "CW_CAT1")
_BETWEEN_O3_AND_O4 = 1.3e9
# The first of these flags that a mask has is its veto.
_VETOES = ("CW_CAT1", "CBC_CAT1")


def bit_names_in_unit(unit: str) -> list[str]:
    """Read the names of a mask's bits from its unit in a frame, such as "0:DATA 1:CBC_CAT1"."""
    name_of = {int(bit): name for bit, name in re.findall(r"\b(\d\d?):(\w+)", unit)}
    return [name_of.get(bit, "") for bit in range(max(name_of, default=-1) + 1)]


def _short_name(name: str) -> str:
    """gwpy names the bits by GWOSC's descriptions, such as "data present" and "passes the cbc CAT1 test"."""
    if name == "data present":
        return "DATA"
    described = re.fullmatch(r"(?i)passes (?:the )?(\w+) (CAT\d) test", name)
    return f"{described[1]}_{described[2]}".upper() if described else name


def _usual_names(mask: NDArray, start: int) -> tuple[str, ...]:
    """Return GWOSC's names for the bits of a mask that starts at GPS `start`."""
    bits_in_use = int(mask.max()).bit_length()
    if bits_in_use > len(_O4_BITS) or mask.min() < 0:
        raise Unusable(
            "has a data-quality mask with no names for its bits, and with more bits than GWOSC's. Save the strain "
            "without the mask, and give the good time with --segments"
        )
    # The time decides too, since a flag that fails throughout the file leaves no trace in the mask.
    if bits_in_use > len(_O1_BITS) or start > _BETWEEN_O3_AND_O4:
        return _O4_BITS
    return _O1_BITS


def with_mask(contents: Contents, mask: NDArray, start: int, bit_names: Sequence[str]) -> Contents:
    """Apply a mask that starts at GPS `start` to a channel's contents. Any time that it lacks has no data."""
    mask = np.nan_to_num(mask).astype(np.int64)
    names = [_short_name(name) for name in bit_names]
    are_assumed = all(re.fullmatch(r"(?i)|none|bit \d+", name) for name in names)
    if are_assumed:
        names = list(_usual_names(mask, start))
    if "DATA" not in names:
        raise Unusable(
            f"has a data-quality mask whose bits, {', '.join(names)}, do not include DATA. Save the strain without "
            "the mask, and give the good time with --segments"
        )

    def passing(flag: str) -> segmentlist:
        return marked_times((mask >> names.index(flag)) & 1 == 1, start)

    present = contents.present & passing("DATA")
    veto = next((flag for flag in _VETOES if flag in names), None)
    if veto is None:
        return contents._replace(present=present, flags=("DATA",))
    vetoed = present - passing(veto)
    return contents._replace(present=present, vetoed=vetoed, flags=("DATA", veto), flags_are_assumed=are_assumed)
