"""The report: one HTML file, with its plots inside, made from the store alone."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import tomli_w
import xarray as xr

from bwdask.candidates.finding import survivors_first
from bwdask.candidates.noise import measure_noise, stored_noise_law
from bwdask.console import UNITS, readable, readable_time
from bwdask.errors import InputError
from bwdask.formats.arguments import UserPath
from bwdask.formats.times import utc_date
from bwdask.report import result_plots as plots
from bwdask.report.figures import Figure, default_style, narrowed
from bwdask.report.tables import TABLES, flatten, rounded, to_csv, wandering_remark
from bwdask.statistics.noise_law import NoiseLaw
from bwdask.statistics.registry import rank_names, score_in, score_names
from bwdask.store.reading import StorePath, existing_store, group_attrs, has_group, read_group

_MARK = '<meta name="generator" content="bwdask">'
_MOST_ROWS = 100
_TEMPLATE = ("freq", "fdot", "asini", "period", "tasc", "kappa", "eta")


def _columns(table: str) -> tuple[str, ...]:
    """The columns that the report shows of a table, if the store has them."""
    scores = score_names()
    other_scores = [name for name in scores if name != "sum2F"]
    growth = ("mean2F", "expected_mean2F", "grows")
    return {
        "toplist": ("rank", *_TEMPLATE, *scores, "mean2F", *rank_names()),
        "candidates": ("candidate", *_TEMPLATE, *scores, *rank_names(), "false_alarm", "veto"),
        "followup": ("candidate", "n_segments", "max_fdot", *_TEMPLATE, *other_scores, *growth),
        "limits": ("freq_low", "freq_high", "h0", "h0_error", "h0_analytic", "sqrt_sn", "disturbed", "excluded"),
        "cleaning": ("detector", "freq_low", "freq_high", "amplitude", "line_time", "notch"),
        "hidden": ("freq_low", "freq_high", "loudest", "candidate"),
    }[table]


def _data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _png(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120)
    return _data_url("image/png", buffer.getvalue())


def _image(figure: Figure) -> dict[str, str]:
    return {"wide": _png(figure), "narrow": _png(narrowed(figure))}


def _table(name: str, dataset: xr.Dataset, most: int = _MOST_ROWS) -> dict[str, Any]:
    header, rows = table = flatten(dataset, TABLES[name][1])
    if name == "candidates":
        rows = [rows[number] for number in survivors_first(dataset)]
    shown, cells = rounded((header, rows[:most]), _columns(name))
    return {
        "name": name,
        "header": [(column, UNITS.get(column, "")) for column in shown],
        "rows": cells,
        "total": len(table[1]),
        "csv": _data_url("text/csv", to_csv(table).encode()),
    }


def _leading(candidates: xr.Dataset, segments: xr.Dataset, noise_level: float) -> list[dict[str, Any]]:
    return [
        {
            "number": number,
            "freq": readable("freq", candidates["freq"].values[number]),
            "veto": candidates["veto"].values[number],
            "disturbed": candidates["disturbed"].values[number],
            "segments": _image(plots.segments_figure(candidates.isel(candidate=number), segments.attrs["detectors"])),
            "track": "track" in candidates and _image(plots.track_figure(candidates.isel(candidate=number), segments)),
            "slices": candidates.attrs["slice_parameters"]
            and _image(plots.slices_figure(candidates, place, noise_level)),
        }
        for place, number in enumerate(candidates.attrs["leading"])
    ]


def _band_list(bands: xr.Dataset, chosen: np.ndarray) -> list[str]:
    """Runs of neighbouring chosen bands."""
    starts, stops = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2).T
    edges = zip(bands["freq_low"].values[starts], bands["freq_high"].values[stops - 1], strict=True)
    return [f"{low:.4f} to {high:.4f} Hz" for low, high in edges]


def _later_steps(path: Path, attrs: dict[str, Any], segments: xr.Dataset, law: NoiseLaw) -> dict[str, Any]:
    steps = {name: read_group(path, name) for name in ("candidates", "followup", "limits") if has_group(path, name)}
    content: dict[str, Any] = {
        "outdated": [name for name in steps if steps[name].attrs["n_tiles_done"] != attrs["n_tiles_done"]]
    }
    if (found := steps.get("candidates")) is not None:
        surviving = found["veto"].values == ""
        content["candidates"] = {
            "table": _table("candidates", found),
            "attrs": found.attrs,
            "survivors": int(surviving.sum()),
            "leading": _leading(found, segments, float(law.score_at(0.5))),
        }
        if has_group(path, "hidden"):
            content["candidates"]["hidden"] = _table("hidden", read_group(path, "hidden"))
        if (followed := steps.get("followup")) is not None:
            same = np.array_equal(followed["candidate"], np.flatnonzero(surviving))
            if same and np.array_equal(followed["freq"][:, 0], found["freq"][surviving]):
                content["followup"] = {"table": _table("followup", followed), "growing": int(followed["grows"].sum())}
            else:
                content["outdated"].append("followup")
    if (limits := steps.get("limits")) is not None:
        vetoed = limits.attrs.get("known_lines", [])
        if found is not None and found.attrs.get("known_lines", vetoed) != vetoed:
            content["outdated"].append("limits")
        content["limits"] = {
            "table": _table("limits", limits),
            "attrs": limits.attrs,
            "wandering": wandering_remark(limits.attrs),
            "plot": _image(plots.limits_figure(limits)),
            "excluded": _band_list(limits, limits["excluded"].values != ""),
        }
    return content


@default_style()
def _content(path: Path) -> dict[str, Any]:
    toplist, segments, provenance = read_group(path), read_group(path, "segments"), group_attrs(path, "provenance")
    detectors = segments.attrs["detectors"]
    score = score_in(toplist)
    content = {
        "score": score,
        "dates": [utc_date(time) for time in (segments["start"].values[0], segments["end"].values[-1])],
        "store": path.name,
        "attrs": toplist.attrs,
        "provenance": provenance,
        "search_file": tomli_w.dumps(provenance["search"]),
        "live_time": {name: readable_time(segments[f"live_time_{name}"].sum().item()) for name in detectors},
        "coverage": _image(plots.coverage_figure(segments)),
        "toplist": _table("toplist", toplist.isel(rank=slice(1000)), 5),
    }
    if has_group(path, "cleaning"):
        cleaning = read_group(path, "cleaning")
        content["cleaning"] = {"table": _table("cleaning", cleaning), "glitches": cleaning.attrs["glitches"]}
    if toplist.attrs["n_templates"]:
        noise = measure_noise(path)
        bands = read_group(path, "bands", ["freq_low", "freq_high", "bin_low", "bin_high", "histogram"])
        content["loudest"] = _image(plots.loudest_figure(bands, noise, score))
        content["histogram"] = _image(plots.histogram_figure(bands, noise, score))
        content["disturbed"] = _band_list(bands, noise.disturbed)
    return content | _later_steps(path, toplist.attrs, segments, stored_noise_law(path))


def write_report(store: StorePath, path: UserPath | None = None) -> Path:
    """Write the report, by default beside the store as NAME.html, and return its path. It replaces only a report."""
    source = existing_store(store)
    target = Path(path) if path else source.with_name(source.name.removesuffix(".zarr") + ".html")
    environment = jinja2.Environment(loader=jinja2.PackageLoader("bwdask.report", "."), autoescape=True)
    try:
        if target.exists() and _MARK.encode() not in target.read_bytes()[:500]:
            raise InputError(f"{target} exists and is not a bwdask report. It was left as it is: choose another name.")
        target.write_text(environment.get_template("report.html").render(_content(source)), encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}.") from None
    return target
