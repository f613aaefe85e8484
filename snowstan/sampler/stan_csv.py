"""Reading the CSV files that CmdStan's sampler writes, from version 2.27 on."""

import contextlib
import io
import itertools
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError

_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(.*?)\s*(?:\(Default\))?\s*")
_SECTION = re.compile(r"#\s*(data|output)\s*")
_INDEX = re.compile(r"\.(\d+)")
_BLOCK = 100_000  # numbers parsed at a time


@dataclass(frozen=True)
class Table:
    """A file's columns, its draws after warm-up, and the comments below its header."""

    path: str | os.PathLike[str]
    names: list[str]
    values: np.ndarray
    comments: list[str]


def read_stan_csv(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Each variable of one chain, shaped (draw, *its Stan dimensions), without the warm-up."""
    return variables(read_table(path))


def read_stan_config(path: str | os.PathLike[str]) -> dict[str, str]:
    """The settings in a file's header, by CmdStan's names, without the "(Default)" marks.

    The two settings named `file` become `data_file` and `output_file`. Booleans are as written:
    "0" and "1" in older versions, "false" and "true" in newer ones.
    """
    with _open(path) as file:
        return _read_header(file, path)[0]


def read_table(path: str | os.PathLike[str]) -> Table:
    """Read a sampler's output or diagnostic file, refusing one that is not whole."""
    with _open(path) as file:
        config, names = _read_header(file, path)
        warmup, draws = _expected_rows(config, names, path)
        comments: list[str] = []
        rows = _rows(file, comments, path)
        found = sum(1 for _ in itertools.islice(rows, warmup))
        # pandas 2 can be off in the last bit, which matters only if that bit was written.
        exact = config.get("sig_figs") not in [str(digits) for digits in range(-1, 13)]
        # The file's size bounds its rows, whatever a run that was stopped early had promised.
        room = os.fstat(file.fileno()).st_size // len(names)
        values = np.empty((min(draws, room), len(names)))
        for start in range(0, len(values), step := 1 + _BLOCK // len(names)):
            lines = list(itertools.islice(rows, min(step, len(values) - start)))
            if not lines:
                break
            values[start : start + len(lines)] = _numbers(lines, len(names), exact, path)
            found += len(lines)
        found += sum(1 for _ in rows)
    if found != warmup + draws or len(values) != draws:
        raise _damaged(path, f"it has {found} rows and its header promises {warmup + draws}")
    return Table(path, names, values, comments)


def variables(table: Table) -> dict[str, np.ndarray]:
    """Gather columns such as `k.2.1` into arrays, as views of the table where possible."""
    columns: dict[str, dict[tuple[int, ...], int]] = {}
    for position, name in enumerate(table.names):
        index = tuple(int(number) - 1 for number in _INDEX.findall(name))
        if columns.setdefault(_INDEX.sub("", name), {}).setdefault(index, position) != position:
            raise _damaged(table.path, f"it has the column {name} twice")
    arrays = {}
    for name, positions in columns.items():
        shape = tuple(max(axis) + 1 for axis in zip(*positions, strict=False))
        # Stan writes the first index fastest.
        indices = itertools.islice(itertools.product(*map(range, shape[::-1])), len(positions))
        order = [positions.get(index[::-1], -1) for index in indices]
        if len(positions) != math.prod(shape) or -1 in order:
            raise _damaged(table.path, f"the columns of {name} do not fill an array")
        contiguous = order == list(range(order[0], order[0] + len(order)))
        block = table.values[:, slice(order[0], order[-1] + 1) if contiguous else order]
        arrays[name] = block.reshape(len(block), *shape[::-1]).transpose(
            0, *range(len(shape), 0, -1)
        )
    return arrays


@contextlib.contextmanager
def _open(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    try:
        with open(path, "rb", buffering=1 << 20) as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def _read_header(file: BinaryIO, path: str | os.PathLike[str]) -> tuple[dict[str, str], list[str]]:
    config: dict[str, str] = {}
    section, line = "", ""
    for raw in file:
        line = raw.decode("utf-8-sig", "replace")
        if line.strip() and not line.startswith("#"):
            break
        if heading := _SECTION.fullmatch(line):
            section = heading[1]
        elif setting := _SETTING.fullmatch(line):
            config.setdefault(f"{section}_file" if setting[1] == "file" else setting[1], setting[2])
    if "method" not in config:
        raise InputError(
            f"{path} is not a CmdStan CSV file: it lacks the header of settings. "
            "Give the files that CmdStan's sampler wrote, one for each chain."
        )
    if line.startswith("#") or not line.endswith("\n") or not line.strip():
        raise _damaged(path, "it ends before the first draw")
    return config, line.strip().split(",")


def _expected_rows(
    config: dict[str, str], names: list[str], path: str | os.PathLike[str]
) -> tuple[int, int]:
    if config["method"] != "sample":
        raise InputError(
            f"{path} comes from CmdStan's method {config['method']}. "
            "Give the output of its method sample."
        )
    try:
        thin = int(config["thin"])
        warmup, draws = (math.ceil(int(config[n]) / thin) for n in ("num_warmup", "num_samples"))
    except (KeyError, ValueError, ZeroDivisionError) as error:
        raise _damaged(path, "its header does not give the number of draws") from error
    # The fixed-parameter sampler, which has no step size, does no warm-up whatever the header says.
    saved = config.get("save_warmup") in ("1", "true") and "stepsize__" in names
    return warmup if saved else 0, draws


def _rows(file: BinaryIO, comments: list[str], path: str | os.PathLike[str]) -> Iterator[bytes]:
    for line in file:
        if line.startswith(b"#"):
            comments.append(line[1:].decode(errors="replace").strip())
        elif not line.endswith(b"\n"):
            raise _damaged(path, "it ends in the middle of a row")
        elif not line.isspace():
            yield line


def _numbers(
    lines: list[bytes], width: int, exact: bool, path: str | os.PathLike[str]
) -> np.ndarray:
    commas = (np.count_nonzero(np.frombuffer(line, np.uint8) == ord(",")) for line in lines)
    if any(count != width - 1 for count in commas):
        raise _damaged(path, f"a row does not have the header's {width} columns")
    try:
        if exact:
            return np.loadtxt(lines, delimiter=",", comments=None, ndmin=2)
        # pandas reads one long column over twice as fast as thousands of short ones.
        column = io.BytesIO(b"".join(line.replace(b",", b"\n") for line in lines))
        table = pd.read_csv(
            column,
            header=None,
            dtype=float,
            na_values=["nan", "-nan", "NaN"],
            keep_default_na=False,
            skip_blank_lines=False,
        )
        return table.to_numpy().reshape(len(lines), width)
    except ValueError as error:
        raise _damaged(path, f"a draw is not a number ({error})") from error


def _damaged(path: str | os.PathLike[str], reason: str) -> InputError:
    return InputError(
        f"{path} is truncated or damaged: {reason}. Copy it again, or run that chain to its end."
    )
