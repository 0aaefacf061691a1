import signal

import numpy as np
import pytest
from numba.core import event

from dlcm_cli.base import cache, progress
from dlcm_cli.base.compiled import kernel
from dlcm_cli.base.native import compiler, machine

SOURCES = {
    "base/compiled.py": "from dlcm_cli.base.progress import announce\n  from dlcm_cli.base.native.compiler import x",
    "base/native/compiler.py": "",
    "base/progress.py": "",
    "model/kernels/one.py": "from dlcm_cli.base.compiled import kernel\nfrom dlcm_cli.model.kernels import (\ntwo)",
    "model/kernels/two.py": "from dlcm_cli.model.layout import COLUMN",
    "model/layout.py": "COLUMN = 1",
    "transit/walks.py": "from dlcm_cli.base.compiled import kernel",
    "__pycache__": "",
}


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A stand-in for an installation whose own folder cannot hold a cache."""
    for name, source in SOURCES.items():
        (tmp_path / "package" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "package" / name).write_text(source)
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path / "package")
    for name in ("folder_for", "_source_of"):
        monkeypatch.setattr(cache, name, getattr(cache, name).__wrapped__)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    return tmp_path / "package"


def adding(step):
    return kernel(lambda x: x + step)


def run_afresh(step=1):
    """The result, and whether it took a compilation."""
    before = compiler._machine_code.cache_info().misses
    return adding(step)(1), compiler._machine_code.cache_info().misses > before


def test_an_unwritable_package_falls_back_to_the_users_cache(package, tmp_path):
    computed = []
    for _ in range(2):
        assert cache.kept_array("numbers", lambda: computed.append(1) or np.arange(3)).tolist() == [0, 1, 2]
    assert len(computed) == len(list(tmp_path.glob("home/dlcm/*/numbers.npy"))) == 1


@pytest.mark.parametrize(
    ("changed", "recompiled"),
    [
        ("model/kernels/two.py", {"model.kernels.one"}),
        ("model/layout.py", {"model.kernels.one"}),
        ("transit/walks.py", {"transit.walks"}),
        ("base/compiled.py", {"model.kernels.one", "transit.walks"}),
        ("base/native/compiler.py", {"model.kernels.one", "transit.walks"}),
        ("base/progress.py", set()),
    ],
)
def test_a_change_recompiles_the_kernels_that_it_reaches_and_no_others(package, changed, recompiled):
    before = {name: cache.folder_for(f"dlcm_cli.{name}") for name in ("model.kernels.one", "transit.walks")}
    (package / changed).write_text(SOURCES[changed] + "\n# changed")
    assert {name for name in before if cache.folder_for(f"dlcm_cli.{name}") != before[name]} == recompiled


@pytest.mark.parametrize(
    "damage", [lambda kept: kept[:50], lambda kept: b"", lambda kept: kept[:900] + b"?" + kept[901:]]
)
def test_damaged_code_costs_one_compilation(package, tmp_path, damage):
    assert [run_afresh(), run_afresh()] == [(2, True), (2, False)]
    [path] = tmp_path.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert [run_afresh(), run_afresh()] == [(2, True), (2, False)]


def test_kernels_from_one_factory_are_kept_apart(package):
    assert [run_afresh(1), run_afresh(5), run_afresh(1)] == [(2, True), (6, True), (2, False)]


def test_a_full_disk_costs_a_compilation_that_is_announced_once(package, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    said = []
    monkeypatch.setattr("os.fsync", full)
    monkeypatch.setattr(progress, "announcer", said.append)
    monkeypatch.setattr(progress, "_announced", set())
    assert [run_afresh(), run_afresh()] == [(2, True), (2, True)]
    assert len(said) == 1 and said[0].startswith("Compiling") and not list(tmp_path.rglob(".dlcm-*"))


class Interrupting(event.Listener):
    """Presses Ctrl-C where exceptions are ignored, as they are in LLVM's callbacks."""

    def on_start(self, _):
        class Ignored:
            def __del__(self):
                signal.raise_signal(signal.SIGINT)

        Ignored()

    def on_end(self, _):
        pass


def test_ctrl_c_stops_a_compilation(package, tmp_path):
    function, usual = adding(1), signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt), event.install_listener("numba:compiler_lock", Interrupting()):
        function(1)
    assert not list(tmp_path.rglob("*.nbc")) and signal.getsignal(signal.SIGINT) is usual and function(1) == 2


def test_code_for_another_processor_is_not_run(package, monkeypatch):
    assert run_afresh() == (2, True)
    monkeypatch.setattr(machine, "description", lambda: ("another",))
    assert run_afresh() == (2, True)
