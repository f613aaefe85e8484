"""A Stan program and the files that it includes, as one text."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from snowstan.base import resources
from snowstan.base.errors import InputError

_INCLUDE = re.compile(r"""(\s*)#include\s+(?:"(.+?)"|'(.+?)'|<(.+?)>|(\S+))(.*)""")
# Strings and line comments are matched so that a "/*" inside one opens nothing.
_NOT_CODE = re.compile(r'"[^"\n]*"|//[^\n]*|/\*.*?\*/', re.DOTALL)


class Line(NamedTuple):
    """A line of the flattened program, and where it was written.

    `slot` is the name of the include that it came through, if the kernel has a file of that name.
    """

    text: str
    file: Path
    number: int
    slot: str = ""


def flatten(stan_file: str | os.PathLike[str], engine: str = "stan") -> str:
    """The program with each `#include` replaced by the file that it names.

    A file is looked for beside the one that includes it, beside `stan_file`, and then in
    `include_path()`. With `engine="kernel"` the kernel's folder comes before all of these,
    which is right only if `edits.overridden` finds nothing.
    """
    return join(flatten_lines(stan_file, engine))


def flatten_lines(stan_file: str | os.PathLike[str], engine: str = "stan") -> list[Line]:
    """As `flatten`, keeping the origin of each line."""
    if engine not in ("stan", "kernel"):
        raise InputError(f"Unknown engine {engine!r}. Choose kernel or stan.")
    return list(_expand([Path(stan_file)], engine, indent="", slot=""))


def join(lines: list[Line]) -> str:
    """The text of flattened lines."""
    return "".join(f"{line.text}\n" for line in lines)


def point_at_sources(message: str, lines: list[Line]) -> str:
    """Rewrite stanc's message about the flattened model.stan to name the user's files and lines."""

    def origin(number: str) -> Line:
        return lines[min(max(int(number), 1), len(lines)) - 1]

    def place(match: re.Match[str]) -> str:
        return f"'{origin(match[1]).file}', line {origin(match[1]).number}"

    if not lines:
        return message
    # Columns are dropped, since included text is indented. The excerpt's caret still shows them.
    where = r"'[^'\n]*model\.stan', line (\d+)(?:, column \d+(?: to (?:line \d+, )?column \d+)?)?"
    message = re.sub(where, place, message)
    return re.sub(
        r"(?m)^( +)(\d+):",
        lambda match: f"{origin(match[2]).number:>{len(match[0]) - 1}}:",
        message,
    )


def _expand(trail: list[Path], engine: str, indent: str, slot: str) -> Iterator[Line]:
    file = trail[-1]
    text = _read(file)
    code = _NOT_CODE.sub(lambda match: re.sub(r"[^\n]+", " ", match[0]), text)
    lines = text.removesuffix("\n").split("\n")
    for number, (line, live) in enumerate(zip(lines, code.split("\n"), strict=False), start=1):
        match = _INCLUDE.fullmatch(line) if "#include" in live else None
        if match is None:
            yield Line(indent + line if line else "", file, number, slot)
            continue
        name = next(group for group in match.groups()[1:5] if group)
        kernel = resources.include_path() / "kernel"
        replaceable = (kernel / name).is_file() and (kernel / name).resolve().is_relative_to(
            kernel.resolve()
        )
        folders = [kernel] if replaceable and engine == "kernel" else []
        folders += [file.parent, trail[0].parent, resources.include_path()]
        found = next((folder / name for folder in folders if (folder / name).is_file()), None)
        if found is None:
            raise InputError(
                f"{file}, line {number}: cannot find the included file {name}. "
                f"Put it in one of: {', '.join(dict.fromkeys(map(str, folders)))}."
            )
        if any(found.samefile(outer) for outer in trail):
            raise InputError(
                f"{file}, line {number}: {name} ends up including itself. Remove this line."
            )
        inner = slot or (name if replaceable else "")
        yield from _expand([*trail, found], engine, indent + match[1], inner)
        if match[6].strip():
            yield Line(indent + match[1] + match[6].strip(), file, number, slot)


def _read(file: Path) -> str:
    try:
        return file.read_text("utf-8-sig")
    except OSError as error:
        raise InputError(f"Cannot read the Stan file {file}: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{file} is not UTF-8 text. Save it as UTF-8.") from error
