"""What differs on Windows, imitated here. `.ci/run` also runs Windows Python itself."""

import errno
import os
import shlex
from pathlib import Path

import pytest

from dlcm_cli import InputError
from dlcm_cli.base import shell
from dlcm_cli.base.file_sets import replace_set
from dlcm_cli.base.files import require_writable_folder, targets, write_files, writing
from dlcm_cli.cli.options import with_paths_expanded


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(targets, "WINDOWS", True)
    monkeypatch.setattr(writing, "_RETRY_WAITS", (0, 0))


def lock(monkeypatch, name, times=10**6, error=None):
    """As Excel does, so that the file can be neither renamed nor replaced."""
    usual, refusals = os.replace, iter(range(times))

    def replace(source, target):
        if name in (Path(source).name, Path(target).name) and next(refusals, None) is not None:
            raise error or PermissionError(errno.EACCES, "Access is denied")
        usual(source, target)

    monkeypatch.setattr(os, "replace", replace)


@pytest.mark.parametrize("locked", ["first", "last", "stale", ".dlcm-report.json"])
def test_a_file_open_in_excel_leaves_the_whole_folder_as_it_was(windows, tmp_path, monkeypatch, locked):
    replace_set(tmp_path, "report", {tmp_path / name: "old" for name in ("first", "stale", "last")})
    before = snapshot(tmp_path)
    lock(monkeypatch, locked)
    with pytest.raises(InputError, match=f"{locked} cannot be replaced.*open in another program"):
        replace_set(tmp_path, "report", {tmp_path / name: "new" for name in ("first", "added", "last")})
    assert snapshot(tmp_path) == before


def test_ctrl_c_between_two_renames_undoes_the_first(tmp_path, monkeypatch):
    write_files({tmp_path / name: "old" for name in "abc"})
    lock(monkeypatch, "b", times=1, error=KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        write_files({tmp_path / "a": "new", tmp_path / "b": "new"}, remove=[tmp_path / "c"])
    assert snapshot(tmp_path) == dict.fromkeys("abc", b"old")


def test_a_virus_scanner_only_delays_a_file(windows, tmp_path, monkeypatch):
    lock(monkeypatch, "a", times=2)
    write_files({tmp_path / "a": "new"})
    assert snapshot(tmp_path) == {"a": b"new"}


def test_the_read_only_attribute_protects_a_file_but_not_a_folder(windows, tmp_path):
    write_files({tmp_path / "a": "old"})
    (tmp_path / "a").chmod(0o444)
    tmp_path.chmod(0o555)
    assert targets.is_read_only(tmp_path / "a") and not targets.is_read_only(tmp_path)
    tmp_path.chmod(0o755)
    require_writable_folder(tmp_path)
    assert snapshot(tmp_path) == {"a": b"old"}


def test_wildcards_are_expanded_in_paths_only(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files(dict.fromkeys(map(Path, ("a.yaml", "b.yaml", "[ab].yaml", "a.csv")), ""))
    assert with_paths_expanded(["estimate", "?.yaml", "--json", "[ab].yaml", "--profile", "*", "--profile", "a.*"]) == [
        *("estimate", "a.yaml", "b.yaml", "--json", "[ab].yaml", "--profile", "*", "--profile", "a.*")
    ]


def test_commands_are_quoted_for_the_shell(monkeypatch):
    words = ["dlcm", "--by", "day type", "--profile=*", "it's", "$5", 'a "b"', "a\\b", ""]
    assert shlex.split(shell.command_line(words)) == words
    assert shell.command_line(words[:5]) == 'dlcm --by "day type" "--profile=*" "it\'s"'
    monkeypatch.setattr(shell, "_WINDOWS", True)
    assert shell.command_line(["fits\\a", "my fits\\", "a&b"]) == 'fits\\a "my fits\\\\" "a&b"'
