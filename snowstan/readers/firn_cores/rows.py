"""A table's rows while they are checked: the core of each, and which are still in."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from snowstan.base.remarks import Remark
from snowstan.readers.columns.table import Flags, Floats, Table


@dataclass
class Rows:
    """`lenient` is for SUMup, whose faulty rows are left out and not refused."""

    table: Table
    cores: pd.Categorical
    lenient: bool
    kept: Flags

    def leave_out(self, rows: Flags, why: str) -> None:
        """Drop rows, and record them core by core."""
        rows = rows & self.kept
        if not rows.any():
            return
        numbers, text = self.table.frame.index.to_numpy()[rows], f"Rows {why} were left out"
        for code, members in pd.Series(numbers).groupby(self.cores.codes[rows]).indices.items():
            core = self.cores.categories[code] or None
            where = tuple(numbers[members].tolist())
            self.table.log.append(Remark("left out", text, core, self.table.name, where))
        self.kept = self.kept & ~rows

    def reject(self, rows: Flags, role: str, problem: str, advice: str) -> None:
        """Refuse rows of the user's own table. Leave out those of a database they cannot mend."""
        if self.lenient:
            self.leave_out(rows, f"whose {role} {problem}")
        else:
            self.table.refuse_cells(rows & self.kept, self.table.position(role), problem, advice)

    def by_core(self, values: Floats, how: str) -> Floats:
        """A statistic of each core's kept values. NaN for a core that has none."""
        groups = pd.Series(values[self.kept]).groupby(self.cores.codes[self.kept]).agg(how)
        return groups.reindex(range(len(self.cores.categories))).to_numpy(dtype=float)

    def each(self, values: Floats, how: str) -> Floats:
        """For each row, `by_core` of its core."""
        return self.by_core(values, how)[self.cores.codes]

    def members(self, values: Floats) -> dict[int, np.ndarray]:
        """Each core's kept rows that have a value, from the least value to the greatest."""
        order = np.argsort(values, kind="stable")
        order = order[self.kept[order] & ~np.isnan(values[order])]
        groups = pd.Series(order).groupby(self.cores.codes[order]).indices
        return {int(code): order[index] for code, index in groups.items()}

    def name(self, cores: Flags) -> str:
        """The first of some cores, for a message."""
        return repr(self.cores.categories[int(cores.argmax())])
