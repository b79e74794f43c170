"""Search simulated data for the signal in demo.toml, and print what was found beside what was put in."""

import tempfile
from pathlib import Path

import bwdask

search = bwdask.Search.from_file(Path(__file__).with_name("demo.toml"))
with tempfile.TemporaryDirectory() as folder:
    results = bwdask.run(search, Path(folder, "demo.zarr"))

loudest, (signal,) = results.isel(rank=0), search.injection
print(f"\nSearched {results.n_templates:.3g} templates in {results.n_tiles} tiles.\n")
print(f"{'':8}{'injected':>20}{'recovered':>20}")
for name, digits in {"freq": 7, "asini": 5, "period": 3, "tasc": 1}.items():
    print(f"{name:8}{getattr(signal, name):20.{digits}f}{loudest[name].item():20.{digits}f}")
print(f"\nsum2F = {loudest.sum2F.item():.1f}, where noise alone gives {4 * results.n_segments} on average.")
print(f"Check against LAL: {results.self_check}.")
