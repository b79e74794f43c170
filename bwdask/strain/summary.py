"""What a folder of SFTs holds, for people."""

from bwdask.console import readable_time
from bwdask.strain.folder import RECORD, SftFolder
from bwdask.strain.transform import LEAST_LIVE


def summary(folder: SftFolder) -> str:
    """Write a line for each detector, on its SFTs and on what was gated or left out."""
    detectors = sorted({receipt.detector for receipt in folder.receipts})
    lines = [_describe_detector(folder, detector) for detector in detectors]
    lines.append(f"The times of each are in {folder.path / RECORD}.")
    return "\n".join(lines)


def _describe_detector(folder: SftFolder, detector: str) -> str:
    tsft = folder.recipe.tsft
    receipts = folder.receipts_of(detector)
    n_sfts = sum(len(receipt.starts) for receipt in receipts)
    n_files = sum(1 for receipt in receipts if receipt.file)
    n_glitches = len(folder.events(detector, "glitch"))
    n_zeros = len(folder.events(detector, "zeros"))
    # The absolute value of a segment list is its total time.
    n_dropped = abs(folder.events(detector, "dropped")) // tsft
    nan_seconds = abs(folder.events(detector, "nan"))
    flagged_seconds = abs(folder.events(detector, "flagged"))
    sentences = [
        f"{detector}: {n_sfts:,} SFT(s), {readable_time(n_sfts * tsft)}, in {n_files:,} file(s).",
        f"Gated {n_glitches:,} glitch(es) and {n_zeros:,} stretch(es) of zeros.",
        f"Dropped {n_dropped:,} SFT(s) that were over {1 - LEAST_LIVE:.0%} gated.",
    ]
    if nan_seconds:
        sentences.append(f"Left out {nan_seconds:,} s with NaN.")
    if flagged_seconds:
        sentences.append(f"Left out {flagged_seconds:,} s by the flags.")
    return " ".join(sentences)
