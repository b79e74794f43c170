"""What a folder of SFTs holds, for people."""

from bwdask.console import readable_time
from bwdask.strain.folder import RECORD, SftFolder
from bwdask.strain.transform import LEAST_LIVE


def _line(folder: SftFolder, detector: str, tsft: int) -> str:
    receipts = folder.of(detector)
    count, files = sum(len(one.starts) for one in receipts), sum(bool(one.file) for one in receipts)
    glitches, zeros, dropped, nan, flagged = (
        folder.events(detector, kind) for kind in ("glitch", "zeros", "dropped", "nan", "flagged")
    )
    parts = [
        f"{detector}: {count:,} SFT(s), {readable_time(count * tsft)}, in {files:,} file(s).",
        f"Gated {len(glitches):,} glitch(es) and {len(zeros):,} stretch(es) of zeros.",
        f"Dropped {abs(dropped) // tsft:,} SFT(s) that were over {1 - LEAST_LIVE:.0%} gated.",
        *([f"Left out {abs(nan):,} s with NaN."] if nan else []),
        *([f"Left out {abs(flagged):,} s by the flags."] if flagged else []),
    ]
    return " ".join(parts)


def summary(folder: SftFolder, tsft: int) -> str:
    lines = [_line(folder, detector, tsft) for detector in sorted({one.detector for one in folder.receipts})]
    return "\n".join([*lines, f"The times of each are in {folder.path / RECORD}."])
