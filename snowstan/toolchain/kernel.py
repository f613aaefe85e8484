"""Which of the C++ kernel's headers a program needs."""

import re
from dataclasses import dataclass
from pathlib import Path

from snowstan.base import resources
from snowstan.toolchain.source import Line

_INCLUDE = re.compile(rb'(?m)^\s*#\s*include\s+"([^"/]+)"')


@dataclass(frozen=True)
class Headers:
    """The headers to include, in order, and the text of those and of all that they include.

    They are read once, so that what is hashed is what is compiled.
    """

    included: list[str]
    texts: dict[str, bytes]


def headers_for(lines: list[Line]) -> Headers:
    """kernel.hpp, and NAME.hpp for each functions/NAME.stan of the program that has one."""
    folder = resources.include_path() / "kernel"
    own = dict.fromkeys(f"{Path(line.slot).stem}.hpp" for line in lines if line.slot)
    included = ["kernel.hpp", *(name for name in own if (folder / name).is_file())]
    texts: dict[str, bytes] = {}
    wanted = list(included)
    while wanted:
        if (name := wanted.pop()) not in texts and (folder / name).is_file():
            texts[name] = (folder / name).read_bytes()
            wanted += map(bytes.decode, _INCLUDE.findall(texts[name]))
    return Headers(included, dict(sorted(texts.items())))
