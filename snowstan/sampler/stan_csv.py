"""Reading the CSV files that CmdStan's sampler writes, from version 2.27 on.

It reads the comments, which cmdstanpy 2 no longer does, and refuses a file that is not whole, which
cmdstanpy's stanio would read as a shorter chain, or with a number cut.
"""

import codecs
import itertools
import math
import os
import re
from array import array
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
import orjson

from snowstan.base.errors import InputError

_INDEX = re.compile(r"\.(\d+)")
_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(.*?)\s*(?:\(Default\))?\s*")
_ADAPTATION = re.compile(rb"# Step size = (\S+)\s+(?:# Diagonal elements.*\n#(.*))?")


@dataclass(frozen=True)
class ChainTable:
    """A file's columns, its draws after warm-up, and its comment lines."""

    path: str | os.PathLike[str]
    names: list[str]
    values: np.ndarray
    comments: list[bytes]

    @property
    def adaptation(self) -> tuple[float, np.ndarray]:
        """The step size and the diagonal inverse metric, or NaN and nothing if it gives none."""
        found = _ADAPTATION.search(b"".join(self.comments))
        step_size, metric = found.groups(b"") if found else (b"nan", b"")
        return float(step_size), np.array([float(x) for x in metric.split(b",") if x.strip()])


def read_stan_csv(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Each variable of one chain, shaped (draw, *its Stan dimensions), without the warm-up."""
    return variables(read_table(path))


def read_stan_config(path: str | os.PathLike[str]) -> dict[str, str]:
    """The settings in a file's header, by CmdStan's names, without the "(Default)" marks.

    The data's `file` becomes `data_file`. Booleans are "0" and "1" in every version.
    """
    try:
        with open(path, "rb") as file:
            _skip_bom(file)
            header = itertools.takewhile(lambda line: line.startswith(b"#"), file)
            settings = [_SETTING.fullmatch(line.decode(errors="replace")) for line in header]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    config: dict[str, str] = {}
    for name, value in (setting.groups() for setting in settings if setting):
        if name != "file":
            config[name] = {"true": "1", "false": "0"}.get(value, value)
        elif not value.endswith("csv"):  # as the output's is
            config["data_file"] = value
    if "method" not in config:
        raise InputError(
            f"{path} is not a CmdStan CSV file: it lacks the header of settings. "
            "Give the files that CmdStan's sampler wrote, one for each chain."
        )
    return config


def read_table(path: str | os.PathLike[str]) -> ChainTable:
    """Read a sampler's output or diagnostic file, refusing one that is not whole."""
    config = read_stan_config(path)
    names: list[str] = []
    comments, rows, values = [], 0, array("d")
    with open(path, "rb", buffering=1 << 20) as file:
        _skip_bom(file)
        for line in file:
            if line.startswith(b"#"):
                comments.append(line)
            elif not line.endswith(b"\n"):
                raise _damaged(path, "it ends in the middle of a row")
            elif not names:
                names = line.decode(errors="replace").strip().split(",")
            elif not line.isspace():
                rows += 1
                if line.count(b",") != len(names) - 1:
                    raise _damaged(path, f"a row does not have the header's {len(names)} columns")
                _add_row(values, line, path)
    warmup, draws = _expected_rows(config, names, path)
    if not names or rows != warmup + draws:
        raise _damaged(path, f"it has {rows} rows and its header promises {warmup + draws}")
    table = np.frombuffer(values).reshape(rows, len(names))
    return ChainTable(path, names, table[warmup:], comments)


def _skip_bom(file: BinaryIO) -> None:
    """Pass the mark that Windows editors put first."""
    if file.read(3) != codecs.BOM_UTF8:
        file.seek(0)


def _add_row(values: "array[float]", line: bytes, path: str | os.PathLike[str]) -> None:
    try:
        values.fromlist(orjson.loads(b"[%b]" % line))  # which is quicker than NumPy's loadtxt
    except (ValueError, TypeError):  # JSON has no nan or inf
        try:
            values.extend(map(float, line.decode(errors="replace").split(",")))
        except ValueError as error:
            raise _damaged(path, f"a draw is not a number ({error})") from error


def variables(table: ChainTable) -> dict[str, np.ndarray]:
    """Gather columns such as `k.2.1` into arrays, as views of the table where possible."""
    # stanio.stan_variables takes the columns' order on trust, and so misreads a rearranged file.
    # It also makes complex and object arrays, which a fit cannot save.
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
    saved = config.get("save_warmup") == "1" and "stepsize__" in names
    return warmup if saved else 0, draws


def _damaged(path: str | os.PathLike[str], reason: str) -> InputError:
    return InputError(
        f"{path} is truncated or damaged: {reason}. Copy it again, or run that chain to its end."
    )


Table = ChainTable  # its released name
