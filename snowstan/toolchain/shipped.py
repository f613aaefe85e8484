"""The models that a platform's wheel holds compiled. scripts/build_wheel.py puts them there."""

import json
import subprocess
from dataclasses import dataclass
from pathlib import Path

from snowstan.base import resources
from snowstan.base.processes import say

INDEX = "index.json"
"""For each program's file name: its `folder`, `source_digest` and `cmdstan_version`."""


@dataclass(frozen=True)
class ShippedModel:
    """A compiled model in the package, and the CmdStan that compiled it."""

    path: Path
    cmdstan_version: str


def lists(source_digest: str) -> bool:
    """Whether a model was compiled from that Stan text and kernel."""
    return any(entry["source_digest"] == source_digest for entry in _index().values())


def find(stan_file: Path, source_digest: str) -> ShippedModel | None:
    """The model that was compiled from that Stan text and kernel, if there is one and it starts."""
    index = _index()
    entry = next((e for e in index.values() if e["source_digest"] == source_digest), None)
    if entry is None:
        if stan_file.name in index and stan_file.parent == resources.include_path():
            _explain(stan_file, "its Stan text or the kernel has been changed since")
        return None
    path = resources.compiled_path() / entry["folder"] / "model"
    if fault := _fault(path):
        _explain(stan_file, f"it does not start on this machine ({fault})")
        return None
    return ShippedModel(path, entry["cmdstan_version"])


def _index() -> dict[str, dict[str, str]]:
    path = resources.compiled_path() / INDEX
    return json.loads(path.read_text("utf-8")) if path.is_file() else {}


def _fault(program: Path) -> str:
    try:
        answer = subprocess.run(
            [program, "info"], stdin=subprocess.DEVNULL, capture_output=True, timeout=60
        )
    except OSError as error:
        return error.strerror or str(error)
    except subprocess.TimeoutExpired:
        return "it gave no answer"
    if answer.returncode == 0 and b"stan_version" in answer.stdout:
        return ""
    said = answer.stderr.decode(errors="replace").strip().splitlines()
    return said[0] if said else f"it exited with status {answer.returncode}"


def _explain(stan_file: Path, reason: str) -> None:
    say(f"{stan_file.name} came compiled, but {reason}. One compiled here serves in its place.")
