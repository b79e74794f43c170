import os
import subprocess
import sys

CODE = "import numpy as np, bwdask.physics.orbit as o; print(o.unit_delay(np.array([np.pi / 2]), 0.0, 0.0, 0.0)[0])"


def test_kernels_are_cached_in_a_private_folder_if_the_usual_one_cannot_be_made(tmp_path):
    (tmp_path / "a file").touch()
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "a file"), "TMPDIR": str(tmp_path)}
    assert subprocess.run([sys.executable, "-c", CODE], env=environment, capture_output=True).stdout == b"[1.]\n"
    private = tmp_path / f"bwdask-{os.getuid()}"
    assert private.stat().st_mode & 0o077 == 0 and list(private.rglob("*unit_delay*.nbi"))
