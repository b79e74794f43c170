"""Which program this is: the version of bwdask, a digest of its source, and the versions of its libraries.

The driver refuses workers whose versions differ from its own, and a store records them in its provenance.
"""

import hashlib
from functools import cache
from pathlib import Path

# The build reads this line, so a wheel, an editable install and a plain source tree all agree.
VERSION = "0.3.0"

# The libraries that decide a search's numbers, or that carry them between processes and to the disk.
_LIBRARIES = ("lalsuite", "numpy", "scipy", "numba", "pydantic", "dask", "distributed", "zarr")
# The hexadecimal digits of the digest that are kept. A choice: git commits are often abbreviated to this length.
_DIGEST_LENGTH = 12


def source_digest(package: Path) -> str:
    """Return a digest of the names and contents of the Python modules in a package's folder.

    It is the same for a wheel and for a checkout of the same code, whatever line endings git gave the checkout.
    """
    names = sorted(file.relative_to(package).as_posix() for file in package.rglob("*.py"))
    digest = hashlib.sha256()
    for name in names:
        # Editors and Jupyter leave copies in hidden files and folders.
        if any(part.startswith(".") for part in name.split("/")):
            continue
        source = (package / name).read_bytes().replace(b"\r\n", b"\n")
        digest.update(f"{name} {len(source)}\n".encode())
        digest.update(source)
    return digest.hexdigest()[:_DIGEST_LENGTH]


@cache
def package_versions() -> dict[str, str]:
    """Return the version of bwdask and of each library, and the digest of bwdask's source as "bwdask_source"."""
    # This import is slow, and `bwdask --version` does not need it.
    from importlib.metadata import version

    libraries = {name: version(name) for name in _LIBRARIES}
    return {"bwdask": VERSION, "bwdask_source": source_digest(Path(__file__).parent), **libraries}
