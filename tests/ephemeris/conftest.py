import pytest

from bwdask.ephemeris.conflicts import reconciled
from bwdask.formats.par import read_par


@pytest.fixture
def par(tmp_path):
    """Read text or bytes as `init` reads a par file."""

    def read(content):
        (tmp_path / "star.par").write_bytes(content if isinstance(content, bytes) else content.encode())
        return reconciled(read_par(tmp_path / "star.par"))

    return read
