"""Several cores side by side, each with the same columns under its own label."""

import pandas as pd

from snowstan.base.remarks import listing
from snowstan.readers.columns.table import Table


def stack_side_by_side(table: Table) -> None:
    """Put such cores under each other. If the user's columns are all of one, keep only that."""
    blocks: dict[str, list[int]] = {}
    for position in range(len(table.headers)):
        if table.groups and table.name_at(position):
            blocks.setdefault(table.under_heading(position)[0], []).append(position)
    names = {tuple(map(table.name_at, block)) for block in blocks.values()}
    if len(blocks) < 2 or "" in blocks or len(names) > 1 or table.has("core"):
        return
    first = next(iter(blocks.values()))
    if len(first) < 2 or "density" not in map(table.role_at, first):
        return
    chosen = set(table.chosen.values())
    blocks = {label: block for label, block in blocks.items() if chosen <= set(block)}
    if not blocks:
        return
    first = next(iter(blocks.values()))
    parts = {
        label: table.frame[block].set_axis(range(len(block)), axis=1).dropna(how="all")
        for label, block in blocks.items()
    }
    table.frame = pd.concat(parts.values())
    table.headers, table.below = ([row[i] for i in first] for row in (table.headers, table.below))
    table.chosen = {role: first.index(at) for role, at in table.chosen.items()}
    table.read_as = {first.index(at): said for at, said in table.read_as.items() if at in first}
    table.groups = []
    if len(parts) == 1:
        table.remark(
            "assumed", "Only the profile that has your columns was read", listing([*parts])
        )
        return
    labels = pd.Index(list(parts)).repeat([len(part) for part in parts.values()])
    table.add("core", labels.to_numpy())
    text = "Profiles side by side were each read as a core (--column density=NUMBER takes one)"
    table.remark("assumed", text, listing([*parts]))
