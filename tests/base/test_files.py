import errno
import os
import shutil
import tempfile
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest
from stand_ins import AWKWARD, output, python, read_only

from snowstan.base.errors import InputError, SnowstanError
from snowstan.base.files import atomic_write, cache_dir, check_outputs, check_writable


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "fit.nc"
    path.write_text("old")
    return path


def assert_untouched(old):
    assert old.read_text() == "old"
    assert list(old.parent.iterdir()) == [old]


def test_checking_makes_folders_and_nothing_else(tmp_path, old):
    check_writable(old)
    assert_untouched(old)
    check_writable(tmp_path / AWKWARD / "a/fit.nc")
    assert list((tmp_path / AWKWARD / "a").iterdir()) == []
    check_writable(tmp_path / "out", folder=True)
    assert (tmp_path / "out").is_dir()


@pytest.mark.parametrize(
    ("name", "folder", "reason"),
    [
        (".", False, "is a folder"),
        ("fit.nc", True, "is a file"),
        ("fit.nc/x.nc", False, "part of that path is a file"),
        ("fit.nc/a/b", True, "part of that path is a file"),
        ("x" * 300, False, "too long"),
    ],
)
def test_impossible_paths_are_refused(old, name, folder, reason):
    with pytest.raises(InputError, match=reason):
        check_writable(old.parent / name, folder=folder)


@pytest.mark.parametrize(
    ("name", "folder", "reason"),
    [("fit.nc", False, "read-only"), ("new.nc", False, "denied"), (".", True, "denied")],
)
def test_read_only_places_are_refused(old, name, folder, reason):
    code = (
        f"from snowstan.base.files import *; check_writable({str(old.parent / name)!r}, {folder})"
    )
    last = python(code, prefix=read_only(old.parent)).communicate()[1].splitlines()[-1]
    assert "InputError" in last and reason in last


def test_a_write_replaces_the_file_at_the_end_and_keeps_its_mode(old):
    old.chmod(0o640)
    with atomic_write(old) as temporary:
        assert temporary.suffix == ".nc"
        temporary.write_text("new")
        assert old.read_text() == "old"
    assert old.read_text() == "new"
    assert old.stat().st_mode & 0o777 == 0o640
    assert list(old.parent.iterdir()) == [old]


@pytest.mark.parametrize(
    "error", [KeyboardInterrupt(), RuntimeError("bug"), FileNotFoundError(2, "No file", "other")]
)
def test_other_failures_pass_through_and_leave_the_old_file(old, error):
    with pytest.raises(type(error)), atomic_write(old) as temporary:
        temporary.write_text("ha")
        raise error
    assert_untouched(old)


def test_a_full_disk_leaves_the_old_file(old):
    with pytest.raises(SnowstanError, match=r"full.*unchanged"), atomic_write(old) as temporary:
        temporary.write_text("ha")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert_untouched(old)


def test_a_disk_that_is_already_full(old, monkeypatch):
    def no_space(**_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", no_space)
    with pytest.raises(InputError, match="no space left"):
        check_writable(old)
    with pytest.raises(SnowstanError, match="disk is full") as caught, atomic_write(old):
        pytest.fail("the block ran")
    assert not isinstance(caught.value, InputError)


def test_a_full_disk_is_recognised_behind_a_library_error(old, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    with pytest.raises(SnowstanError, match="disk is full"), atomic_write(old):
        raise RuntimeError("NetCDF: HDF error")
    assert_untouched(old)


def test_a_write_that_the_system_cuts_short_leaves_the_old_file(old):
    code = f"""
import resource, snowstan.files
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
with snowstan.base.files.atomic_write({str(old)!r}) as temporary:
    temporary.write_bytes(bytes(100_000))
"""
    assert "SnowstanError: Cannot write" in python(code).communicate()[1]
    assert_untouched(old)


def test_a_link_is_written_through(old):
    link = old.with_name("link.nc")
    link.symlink_to(old)
    with atomic_write(link) as temporary:
        temporary.write_text("new")
    assert link.is_symlink() and old.read_text() == "new"


def test_a_pipe_is_fed_not_replaced(tmp_path):
    pipe, heard = tmp_path / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: heard.append(pipe.read_text()), daemon=True)
    reader.start()
    with atomic_write(pipe) as temporary:
        temporary.write_text("new")
    reader.join(10)
    assert heard == ["new"] and pipe.is_fifo()


def test_standard_output_is_appended_to(old):
    code = f"""
import os, snowstan.files
os.dup2(os.open({str(old)!r}, os.O_WRONLY | os.O_APPEND), 1)
with snowstan.base.files.atomic_write("/dev/stdout") as temporary:
    temporary.write_text(" new")
"""
    output(python(code))
    assert old.read_text() == "old new"


def test_the_cache_folder(monkeypatch):
    monkeypatch.setenv("SNOWSTAN_CACHE", "here")
    assert cache_dir() == Path.cwd() / "here"
    monkeypatch.setenv("SNOWSTAN_CACHE", "")
    assert cache_dir().is_absolute() and "snowstan" in cache_dir().parts


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_no_output_under_another_name(old, link):
    link(old, alias := old.with_name("alias.nc"))
    with pytest.raises(InputError, match=r"alias\.nc is an input"):
        check_outputs([None, alias], [None, "builtin:greenland", {}, str(old)])
    check_outputs([old], [old.with_name("absent.nc")])
    assert old.read_text() == "old"


def test_two_outputs_need_two_files(tmp_path):
    with pytest.raises(InputError, match="named for two outputs"):
        check_outputs([tmp_path / "a.csv", tmp_path / ".." / tmp_path.name / "a.csv"], [])
    check_outputs(["/dev/stdout", "/dev/stdout"], [])
