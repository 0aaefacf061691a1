import os
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from dlcm_cli import InputError
from dlcm_cli.base.file_sets import replace_set
from dlcm_cli.base.files import require_writable_file, write_files


@pytest.mark.parametrize("name", ["/dev/fd/{}", "/proc/self/fd/{}", "/proc/thread-self/fd/{}", "link", "fds/{}"])
def test_a_descriptor_is_written_where_it_stands(tmp_path, name):
    with (tmp_path / "log").open("wb", buffering=0) as log:
        (tmp_path / "first").symlink_to(f"/dev/fd/{log.fileno()}")
        (tmp_path / "link").symlink_to("first")
        (tmp_path / "fds").symlink_to("/dev/fd")
        log.write(b"before ")
        require_writable_file(path := tmp_path / name.format(log.fileno()))
        write_files({path: "new"})
        log.write(b" after")
    assert (tmp_path / "log").read_text() == "before new after"


def test_a_descriptor_that_is_not_open_for_writing_is_refused(tmp_path):
    (tmp_path / "data").write_text("mine")
    with (tmp_path / "data").open() as data:
        for number in (data.fileno(), 999):
            with pytest.raises(InputError, match="cannot write"):
                require_writable_file(Path(f"/dev/fd/{number}"))


def test_a_named_pipe_stays_one(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    require_writable_file(pipe)
    with ThreadPoolExecutor() as pool:
        read = pool.submit(pipe.read_text)
        write_files({pipe: ["a", "b"]})
    assert read.result() == "ab" and pipe.is_fifo()


def test_a_file_keeps_its_mode_from_its_first_byte_and_a_link_stays_a_link(tmp_path):
    def pieces():
        [draft] = tmp_path.glob(".dlcm-*")
        yield oct(stat.S_IMODE(draft.stat().st_mode))

    (target := tmp_path / "private").touch(0o600)
    (tmp_path / "link").symlink_to(target)
    if os.geteuid() == 0:
        os.chown(target, 1234, 1234)
    before = target.stat()
    write_files({tmp_path / "link": pieces()})
    assert target.read_text() == "0o600" and (tmp_path / "link").is_symlink()
    assert (target.stat().st_mode, target.stat().st_uid) == (before.st_mode, before.st_uid)


@pytest.mark.parametrize("guarded", ["folder/old", "folder"])
def test_what_is_read_only_is_left_and_so_are_the_files_that_go_with_it(tmp_path, guarded):
    write_files({tmp_path / "folder/old": "old", tmp_path / "other": "old"})
    (tmp_path / guarded).chmod(0o555)
    with pytest.raises(InputError, match="read-only"):
        require_writable_file(tmp_path / "folder/old")
    with pytest.raises(InputError, match="read-only"):
        write_files({tmp_path / "other": "new", tmp_path / "folder/old": "new"})
    assert [path.read_text() for path in tmp_path.rglob("*") if path.is_file()] == ["old", "old"]


def test_a_new_set_removes_only_what_the_last_one_wrote(tmp_path):
    folder = tmp_path / "out"
    replace_set(folder, "report", {folder / name: name for name in ("kept", "sub/stale", "edited", "guarded")})
    replace_set(folder, "compare", {folder / "compared": iter(["a", "b"])})
    (folder / "edited").write_text("mine now")
    (folder / "guarded").chmod(0o444)
    (folder / "sub/mine").write_text("mine")
    replace_set(folder, "report", {folder / "kept": "new"})
    left = {path.name for path in folder.rglob("[!.]*") if path.is_file()}
    assert left == {"kept", "edited", "guarded", "mine", "compared"}
    replace_set(folder, "compare", {})
    assert not (folder / "compared").exists()


def test_a_list_that_names_a_file_outside_its_folder_removes_nothing(tmp_path):
    replace_set(folder := tmp_path / "out", "report", {folder / "a": "same"})
    (tmp_path / "a").write_text("same")
    listing = folder / ".dlcm-report.json"
    listing.write_text(listing.read_text().replace('"a"', '"../a"'))
    replace_set(folder, "report", {})
    assert (tmp_path / "a").exists()
