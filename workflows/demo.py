"""Search simulated data for the signal in demo.toml, and print what was found beside what was put in."""

import tempfile
from pathlib import Path

import bwdask

# The decimal places to print of each parameter.
DECIMALS = {"freq": 7, "asini": 5, "period": 3, "tasc": 1}

search = bwdask.Search.from_file(Path(__file__).with_name("demo.toml"))
with tempfile.TemporaryDirectory() as folder:
    toplist = bwdask.run(search, Path(folder, "demo.zarr"))

signal = search.injection[0]
loudest = toplist.isel(rank=0)
print(f"\nSearched {toplist.n_templates:.3g} templates in {toplist.n_tiles} tiles.\n")
print(f"{'':8}{'injected':>20}{'recovered':>20}")
for name, decimals in DECIMALS.items():
    injected = getattr(signal, name)
    recovered = loudest[name].item()
    print(f"{name:8}{injected:20.{decimals}f}{recovered:20.{decimals}f}")
print(f"\nsum2F = {loudest.sum2F.item():.1f}, where noise alone gives {4 * toplist.n_segments} on average.")
print(f"Check against LAL: {toplist.self_check}.")
