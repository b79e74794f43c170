"""SFTs from lalpulsar_Makefakedata_v5, whose signals owe nothing to bwdask's code."""

import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any


def make_fake_data(folder: Path, sky: Mapping[str, Any], signal: Mapping[str, float], **options: Any) -> None:
    """Write SFTs with one signal from a circular orbit. `options` are the program's, and `sky` has `ra` and `dec`."""
    source = {"Alpha": sky["ra"], "Delta": sky["dec"], "Freq": signal["freq"], "refTime": f"{signal['tasc']:.6f}"}
    source |= {"orbitasini": signal["asini"], "orbitPeriod": signal["period"], "orbitTp": f"{signal['tasc']:.6f}"}
    source |= {name: signal[name] for name in ("h0", "cosi", "psi", "phi0")}
    injection = "{" + ";".join(f"{key}={value}" for key, value in source.items()) + "}"
    folder.mkdir(parents=True, exist_ok=True)
    flags = [
        f"--{key}={value}" for key, value in (options | {"outSFTdir": folder, "injectionSources": injection}).items()
    ]
    done = subprocess.run(
        [Path(sys.executable).with_name("lalpulsar_Makefakedata_v5"), *flags], capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
