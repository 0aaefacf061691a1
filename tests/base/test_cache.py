import numpy as np
import pytest

from dlcm_cli.base import cache


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A stand-in for an installation whose own folder cannot hold a cache."""
    for name in ("base/compiled.py", "model/kernels/one.py", "__pycache__"):
        (tmp_path / "package" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "package" / name).write_text("")
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path / "package")
    monkeypatch.setattr(cache, "cache_folder", cache.cache_folder.__wrapped__)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    return tmp_path / "package"


def test_an_unwritable_package_falls_back_to_the_users_cache(package, tmp_path):
    assert cache.cache_folder().parent == tmp_path / "home/dlcm"
    cache.kept_array("numbers", lambda: np.arange(3))
    assert cache.kept_array("numbers", pytest.fail).tolist() == [0, 1, 2]


def test_changing_any_kernel_leaves_the_old_code_behind(package):
    before = cache.cache_folder()
    (package / "model/kernels/one.py").write_text("changed")
    assert cache.cache_folder() != before
