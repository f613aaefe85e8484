"""Whether the C++ kernel still computes what a program's Stan text says."""

import re

from snowstan.base import resources
from snowstan.toolchain import source

_CALL = re.compile(r"(\w+) \(")
_HEAD = re.compile(r"[^;{}()]*? (?!(?:for|if|while|profile) )(\w+) \([^;{}()]*\) \{")
_TOKEN = re.compile(r'//[^\n]*|/\*.*?\*/|("[^"\n]*"|\w+|\S)', re.DOTALL)


def overridden(pure: list[source.Line], kernel: list[source.Line]) -> list[str]:
    """The functions whose edits the kernel would ignore. Comments and spacing are no edits.

    The kernel stands in for the functions that it declares, and so for all that those call.
    """
    files = sorted(resources.include_path().glob("functions/*.stan"))
    shipped = [definitions(file.read_text("utf-8")) for file in files]
    written, kept = definitions(source.join(pure)), definitions(source.join(kernel))
    replaced = set(_CALL.findall(_code(source.join([line for line in kernel if line.slot]))))
    replaced |= {name for name in written if written[name] != kept.get(name)}
    while called := {c for n in replaced for c in _CALL.findall(written.get(n, ""))} - replaced:
        replaced |= called
    return sorted(
        name
        for name in replaced & written.keys()
        if all(written[name] != known.get(name) for known in shipped)
    )


def definitions(text: str) -> dict[str, str]:
    """The code of each function that a text defines, by name."""
    code = _code(re.sub(r"(?m)^\s*#include.*", "", text))
    found: dict[str, str] = {}
    for head in _HEAD.finditer(code):
        depth, end = 1, head.end()
        while depth and end < len(code):
            depth += {"{": 1, "}": -1}.get(code[end], 0)
            end += 1
        found[head[1]] = found.get(head[1], "") + code[head.start() : end].strip()
    return found


def _code(text: str) -> str:
    return " ".join(filter(None, _TOKEN.findall(text)))
