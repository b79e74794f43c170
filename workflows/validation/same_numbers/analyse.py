"""Plans and runs searches through the public interface alone, so that any release can run this file.

Usage: python analyse.py FOLDER NAME... For each name, FOLDER holds NAME.toml, and gets NAME.zarr and NAME.json.
"""

import json
import sys
from pathlib import Path

from distributed import Client

import bwdask


def analyse(folder: Path, name: str, client: Client) -> None:
    search = bwdask.Search.from_file(folder / f"{name}.toml")
    store = folder / f"{name}.zarr"
    (folder / f"{name}.json").write_text(json.dumps(search.plan().to_dict()))
    bwdask.run(search, store, client)
    bwdask.toplist_statistics(store, client, n=3)
    bwdask.write_report(store)


if __name__ == "__main__":
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        for name in sys.argv[2:]:
            analyse(Path(sys.argv[1]), name, client)
