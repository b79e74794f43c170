"""A plan as `bwdask plan` prints it. These functions take the plan as a dictionary."""

from typing import Any

import numpy as np

from bwdask.console import in_columns, readable_time

# The table of h0 against frequency fits on one screen with the rest.
_TABLE_ROWS = 16


def _summary(plan: dict[str, Any]) -> dict[str, str]:
    """Return the text of each row, by its label."""
    live_times = ", ".join(f"{detector} {readable_time(seconds)}" for detector, seconds in plan["live_time"].items())
    tile_time = readable_time(3600 * plan["core_hours"] / plan["n_tiles"])
    rates = "your calibration" if plan["calibrated"] else "built-in rates; `bwdask calibrate` measures yours"
    sft_low, sft_high = plan["sft_band"]
    sft_lengths = f"at most {int(plan['max_tsft'])} s long (found {plan['tsft']:g} s)"
    depths = ", ".join(f"{plan[f'depth{percent}']:.1f} at {percent}%" for percent in (90, 95, 99))

    if plan["sqrt_sn"]:
        h0 = plan["sqrt_sn"] / plan["depth90"]
        amplitude = f"h0 = {h0:.2g} at 90%, from a noise level of {plan['sqrt_sn']:.2g} / sqrt(Hz) in mid-band"
    else:
        amplitude = "unknown, as the data holds no noise"
    if plan["max_fdot"]:
        wandering = f"tracked over {plan['n_blocks']} block(s): the depth is for {plan['max_fdot']:g} Hz/s"
    else:
        wandering = f"not tracked: the depth is for steady signals, and 5% less at {plan['tolerated_fdot']:g} Hz/s"

    return {
        "Segments": f"{plan['n_segments']}, with {live_times}",
        "Resolved": ", ".join(plan["resolved"]) or "nothing: a single template",
        "Templates": f"{plan['n_templates']:.3g} with padding, {plan['n_templates_bulk']:.3g} in bulk",
        "Tiles": f"{plan['n_tiles']:,} in {plan['n_bands']:,} band(s), about {tile_time} each",
        "Core-hours": f"{plan['core_hours']:.3g} fast, {plan['core_hours_lal']:.3g} lal ({rates})",
        "Memory": f"{plan['worker_memory'] / 1e9:.1f} GB a worker",
        "Store": f"at most {plan['store_size'] / 1e6:,.1f} MB",
        "SFTs": f"{sft_low:.3f} to {sft_high:.3f} Hz, {sft_lengths}",
        "Depth": f"{depths}, in 1 / sqrt(Hz)",
        "Amplitude": amplitude,
        "Wandering": wandering,
        "Threshold": f"{plan['score']} > {plan['threshold']:.1f}, "
        f"at a false alarm of {plan['false_alarm']:g} a template",
    }


def _reach_table(reach: dict[str, list[float]]) -> list[str]:
    lines = [f"{'freq (Hz)':>10}{'h0 at 90%':>12}{'torque balance':>16}{'ratio':>8}"]
    shown_rows = np.unique(np.linspace(0, len(reach["freq"]) - 1, _TABLE_ROWS).astype(int))
    for row in shown_rows:
        h0 = reach["h0"][row]
        balance = reach["torque_balance"][row]
        lines.append(f"{reach['freq'][row]:10.3f}{h0:12.2e}{balance:16.2e}{h0 / balance:8.2f}")
    return lines


def plan_text(plan: dict[str, Any]) -> str:
    """Lay out the summary, the notes and warnings, and the table of h0 if there is one."""
    summary = _summary(plan)
    if plan["reach"]:
        # The table rests on the noise curves, which may differ from the data's noise.
        del summary["Amplitude"]
    lines = [f"{label:<12}{text}" for label, text in summary.items()]
    lines += [f"Note: {note}" for note in plan["notes"]]
    lines += [f"Warning: {warning}" for warning in plan["warnings"]]
    if plan["reach"]:
        lines += ["", *_reach_table(plan["reach"])]
    return "\n".join(lines)


def campaign_text(campaign: dict[str, Any]) -> str:
    """Lay out a row for each search of a campaign, the totals, and all the notes and warnings."""
    plans = campaign["searches"]
    rows = [["search", "freq (Hz)", "segments", "score", "templates", "core-hours", "depth90", "h0 at 90%"]]
    for name, plan in plans.items():
        low, high = campaign["bands"][name]
        h0 = min(plan["reach"]["h0"]) if plan["reach"] else plan["sqrt_sn"] / plan["depth90"]
        sizes = [f"{plan[key]:.3g}" for key in ("n_templates", "core_hours")]
        reach = [f"{plan['depth90']:.1f}", f"{h0:.2g}"]
        rows.append([name, f"{low:.10g} to {high:.10g}", str(plan["n_segments"]), plan["score"], *sizes, *reach])
    lines = [
        in_columns(rows),
        f"Templates   {campaign['n_templates']:.3g} in {campaign['n_tiles']:,} tile(s)",
        f"Core-hours  {campaign['core_hours']:.3g}",
        f"Memory      {campaign['worker_memory'] / 1e9:.1f} GB a worker",
        f"Store       at most {campaign['store_size'] / 1e6:,.1f} MB",
    ]
    for label, key in (("Note", "notes"), ("Warning", "warnings")):
        names_by_remark: dict[str, list[str]] = {}
        for name, plan in plans.items():
            for remark in plan[key]:
                names_by_remark.setdefault(remark, []).append(name)
        for remark, names in names_by_remark.items():
            lines.append(f"{label} ({'every search' if len(names) == len(plans) else ', '.join(names)}): {remark}")
    return "\n".join(lines + [f"Warning: {warning}" for warning in campaign["warnings"]])
