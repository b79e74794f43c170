import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from bwdask.kernels import cache, compiling, simd

CODE = "import numpy as np, bwdask.physics.orbit as o; print(o.unit_delay(np.array([np.pi / 2]), 0.0, 0.0, 0.0)[0])"


def doubled(value):
    return 2 * value


@pytest.fixture
def loaded(tmp_path, monkeypatch):
    """Call a kernel as a new process would. Returns whether it came from the disk."""
    monkeypatch.setattr(compiling, "cache_folder", lambda: tmp_path / "kernels")

    def call(value=3):
        fresh = compiling.kernel(doubled)
        assert fresh(value) == 2 * value
        return bool(fresh.stats.cache_hits)

    return call


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_kernel_is_compiled_and_saved_again(tmp_path, loaded, suffix):
    assert [loaded(), loaded()] == [False, True]
    (path,) = (tmp_path / "kernels").glob(f"*.{suffix}")
    sound = path.read_bytes()
    for damaged in (b"", sound[:-9], bytes(len(sound)), sound[:20] + b"damage" + sound[26:]):
        path.write_bytes(damaged)
        assert [loaded(), loaded()] == [False, True]


def test_each_signature_and_debugging_setting_has_its_own_code(loaded, monkeypatch):
    assert [loaded(3), loaded(0.25), loaded(3), loaded(0.25)] == [False, False, True, True]
    assert all(hasattr(numba.config, name) for name in cache._CODE_SETTINGS)
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    assert not loaded()


def test_a_cache_that_cannot_be_written_only_warns(tmp_path, loaded, capfd):
    (tmp_path / "kernels").touch()
    assert [loaded(), loaded()] == [False, False]
    assert capfd.readouterr().err.count("Cannot save compiled code") == 1


def test_vectors_work_where_the_user_has_turned_numba_off(loaded, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)

    @compiling.kernel
    def square(values):
        simd.store(values, 0, simd.load(values, 0) * simd.load(values, 0))

    values = np.arange(8, dtype=np.float32)
    square(values)
    assert values[7] == 49 and numba.config.DISABLE_JIT


def test_kernels_are_cached_in_a_private_folder_if_the_usual_one_cannot_be_made(tmp_path):
    (tmp_path / "a file").touch()
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "a file"), "TMPDIR": str(tmp_path)}
    environment["NUMBA_DISABLE_JIT"] = "1"
    assert subprocess.run([sys.executable, "-c", CODE], env=environment, capture_output=True).stdout == b"[1.]\n"
    private = tmp_path / f"bwdask-{os.getuid()}"
    assert private.stat().st_mode & 0o077 == 0 and list(private.rglob("*unit_delay*.nbc"))
