"""Which of one detector's strain is good, and which of that a folder still lacks."""

from igwn_segments import segment, segmentlist

from bwdask.console import readable_time, say, warn
from bwdask.errors import InputError
from bwdask.strain.folder import SftFolder
from bwdask.strain.schedule import Portion, make_portions, share_out, union
from bwdask.strain.sources import Source


def plan_portions(
    folder: SftFolder, detector: str, sources: list[Source], allowed: segmentlist | None, times: segment
) -> list[Portion]:
    """Plan the portions that the folder lacks, and say what is left out.

    `sources` are the detector's own. `allowed` is its segment list, if it has one, and `times` is the span from
    --start to --end.
    """
    good = _good_time(detector, sources, allowed, times)
    _warn_of_unknown_quality(sources, has_segment_list=allowed is not None)
    pieces, overlaps = share_out(sources)
    _warn_of_overlaps(overlaps)
    done = _time_already_done(folder, detector, sources, allowed)
    tsft = folder.recipe.tsft
    portions = make_portions(detector, pieces, good - done, tsft)
    if not portions and not folder.receipts_of(detector):
        longest = max((end - start for start, end in good), default=0)
        remedy = "Give a shorter --tsft, or more strain" if good else "Check the times of the files and the segments"
        raise InputError(
            f"The longest stretch of good {detector} strain is {longest} s, but an SFT takes {tsft} s. {remedy}."
        )
    return portions


def _good_time(detector: str, sources: list[Source], allowed: segmentlist | None, times: segment) -> segmentlist:
    present = union(source.contents.present for source in sources) & segmentlist([times])
    # A veto in any file holds for all.
    passed = present - union(source.contents.vetoed for source in sources)
    good = passed if allowed is None else passed & allowed

    channels = ", ".join(sorted({source.contents.channel or "strain" for source in sources}))
    vetoes = ", ".join(sorted({flag for source in sources for flag in source.contents.flags} - {"DATA"}))
    # The absolute value of a segment list is its total time.
    clauses = [f"{detector}: {readable_time(abs(present))} of {channels} in {len(sources):,} file(s)"]
    if vetoes:
        clauses.append(f"{abs(present) - abs(passed):,} s fail {vetoes}")
    if allowed is not None:
        clauses.append(f"{abs(passed) - abs(good):,} s are outside the segment list")
    say("; ".join(clauses) + ".")
    return good


def _warn_of_unknown_quality(sources: list[Source], has_segment_list: bool) -> None:
    assumed = [source for source in sources if source.contents.flags_are_assumed]
    if assumed:
        warn(
            f"{_files(assumed)} have a data-quality mask with no names for its bits. They are taken to be in GWOSC's "
            f"order, and time is used if it passes {' and '.join(assumed[0].contents.flags)}."
        )
    if has_segment_list:
        return
    local = [source for source in sources if not source.is_remote]
    without_flags = [source for source in local if not source.contents.flags]
    if without_flags:
        warn(f"{_files(without_flags)} have no quality flags, so all counts as good. See --segments.")
    without_veto = [source for source in local if source.contents.flags == ("DATA",)]
    if without_veto:
        warn(f"{_files(without_veto)} name neither CW_CAT1 nor CBC_CAT1, so all data counts as good. See --segments.")


def _files(sources: list[Source]) -> str:
    return f"{len(sources):,} file(s), such as {sources[0].address},"


def _warn_of_overlaps(overlaps: list[tuple[Source, Source]]) -> None:
    """Copies of one file overlap harmlessly, and are not remarked on."""
    differing = [(used, unused) for used, unused in overlaps if used.fingerprint != unused.fingerprint]
    if differing:
        used, unused = differing[0]
        warn(
            f"{len(differing):,} file(s) overlap another. Each second is read once: from {used.address}, "
            f"not {unused.address}."
        )


def _time_already_done(
    folder: SftFolder, detector: str, sources: list[Source], allowed: segmentlist | None
) -> segmentlist:
    """Return the time that the folder has dealt with. What it holds must be what this command would have made."""
    receipts = folder.receipts_of(detector)
    done = union(receipt.done for receipt in receipts)
    used_before = {fingerprint for receipt in receipts for fingerprint in receipt.marks}
    same_strain = union(source.contents.present for source in sources if source.fingerprint in used_before)
    from_other_strain = done - same_strain
    for source in sources:
        if source.fingerprint not in used_before and from_other_strain.intersects(source.contents.present):
            raise InputError(
                f"{folder.path} has SFTs for the time of {source.address}, made from another file or channel. "
                "It was left as it is: choose another --out, or delete the SFT files of that time."
            )
    excluded = segmentlist() if allowed is None else done - allowed
    if excluded:
        raise InputError(
            f"{folder.path} has {detector} SFTs from GPS {excluded[0][0]}, which the segment list leaves out. "
            "It was left as it is: choose another --out, or list the earlier segments too."
        )
    return done
