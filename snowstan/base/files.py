"""Writing files safely, and where the cache lives."""

import contextlib
import errno
import os
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import platformdirs

from snowstan.base.errors import InputError, SnowstanError

_STREAMS = {"/dev/stdout": 1, "/dev/fd/1": 1, "/dev/stderr": 2, "/dev/fd/2": 2}
_FULL = (errno.ENOSPC, errno.EDQUOT)
_DISK_FULL = "the disk is full. Free some space or choose another path"
# HDF5 and NetCDF report a full disk in exceptions of their own, so the free space is the evidence.
_FULL_BELOW_BYTES = 1 << 16


def cache_dir() -> Path:
    """The folder for CmdStan, compiled models and logs. It may not exist yet."""
    chosen = os.environ.get("SNOWSTAN_CACHE")
    return (
        Path(chosen).expanduser().absolute() if chosen else platformdirs.user_cache_path("snowstan")
    )


def check_writable(path: str | os.PathLike[str], folder: bool = False) -> None:
    """Raise `InputError` unless `path` can be written, as a file or, with `folder`, as a folder.

    Missing folders are made. An existing file is left as it is.
    """
    path = Path(path)
    try:
        if folder and path.exists() and not path.is_dir():
            raise InputError(f"Cannot write into {path}: it is a file. Name a folder.")
        if not folder and path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
        # A rename could replace a read-only file, but its owner has said that it is to be kept.
        if not folder and path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only. Choose another path.")
        if not folder and _is_stream(path):
            return
        directory = path if folder else _followed(path).parent
        directory.mkdir(parents=True, exist_ok=True)
        # Only a real write shows a quota, a full disk or a network share's rules.
        with tempfile.TemporaryFile(dir=directory, buffering=0) as probe:
            probe.write(b"\n")
        with contextlib.suppress(FileNotFoundError):
            path.stat()  # raises for a name that is too long, or a loop of links
    except (FileExistsError, NotADirectoryError) as error:
        raise InputError(
            f"Cannot write {path}: part of that path is a file, not a folder. Choose another path."
        ) from error
    except OSError as error:
        raise InputError(f"Cannot write {path}: {_reason(error)}. Choose another path.") from error


def check_outputs(
    outputs: Iterable[str | os.PathLike[str] | None], inputs: Iterable[object]
) -> None:
    """Refuse, before any work, an output file that cannot be written, is one of the inputs, or is
    named twice. A link to a file, or another spelling of its path, counts as that file.

    An output of None is passed over, and so is an input that is no file, such as a table in memory
    or the name of a built-in fit.
    """
    files = [
        each for each in inputs if isinstance(each, str | os.PathLike) and os.path.isfile(each)
    ]
    named: set[Path] = set()
    for path in (Path(each) for each in outputs if each is not None):
        if os.path.isfile(path) and any(path.samefile(each) for each in files):
            raise InputError(f"{path} is an input, and would be lost. Name another output file.")
        check_writable(path)
        if _followed(path) in named and not _is_stream(path):
            raise InputError(f"{path} is named for two outputs. Give each a file of its own.")
        named.add(_followed(path))


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` if the block succeeds.

    On any failure an existing file stays whole. A symbolic link is written through, and a device
    or pipe such as /dev/stdout gets the finished content.
    """
    path = Path(path)
    try:
        check_writable(path)
    except InputError as error:
        # By now the work is done, so a disk that has filled up is no fault of the input.
        if getattr(error.__cause__, "errno", None) in _FULL:
            raise SnowstanError(f"Cannot write {path}: {_DISK_FULL}.") from error
        raise
    stream = _is_stream(path)
    target = path if stream else _followed(path)
    directory = Path(tempfile.gettempdir()) if stream else target.parent
    temporary = directory / f".snowstan-{secrets.token_hex(6)}{path.suffix}"
    try:
        yield temporary
        if stream:
            _pour(temporary, target)
        else:
            # Some file systems report a full disk only now.
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            with contextlib.suppress(OSError):
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
    except (BrokenPipeError, SnowstanError):
        raise
    except Exception as error:
        if _disk_is_full(error, directory):
            reason = _DISK_FULL
        elif isinstance(error, OSError) and error.filename in (None, temporary, str(temporary)):
            reason = _reason(error)
        else:
            raise
        kept = " The earlier file is unchanged." if not stream and target.exists() else ""
        raise SnowstanError(f"Cannot write {path}: {reason}.{kept}") from error
    finally:
        temporary.unlink(missing_ok=True)


def _followed(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _is_stream(path: Path) -> bool:
    if str(path) in _STREAMS:
        return True
    return path.exists() and not stat.S_ISREG(path.stat().st_mode)


def _pour(source: Path, stream: Path) -> None:
    sys.stdout.flush()
    # Opening /dev/stdout anew would empty a file that the shell is appending to.
    descriptor = _STREAMS.get(str(stream))
    with (
        source.open("rb") as content,
        open(descriptor or stream, "wb", closefd=descriptor is None) as out,
    ):
        shutil.copyfileobj(content, out)


def _disk_is_full(error: Exception, directory: Path) -> bool:
    if isinstance(error, OSError) and error.errno in _FULL:
        return True
    try:
        return shutil.disk_usage(directory).free < _FULL_BELOW_BYTES
    except OSError:
        return False


def _reason(error: OSError) -> str:
    return (error.strerror or str(error)).rstrip(".").lower()
