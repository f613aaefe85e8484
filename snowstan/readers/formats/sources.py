"""Opening a table from a file of any kind, or from memory."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError
from snowstan.base.remarks import Remark
from snowstan.readers.columns import cells
from snowstan.readers.columns.headers import STANDARD_NAME
from snowstan.readers.columns.table import CHOOSABLE, Columns, Table, option
from snowstan.readers.firn_cores.densities import adopt_density
from snowstan.readers.firn_cores.side_by_side import stack_side_by_side
from snowstan.readers.formats.decoding import MOST_ROWS, decode, read_bytes, refuse_size
from snowstan.readers.formats.delimited import parse_text
from snowstan.readers.formats.foreign import refuse_foreign
from snowstan.readers.formats.netcdf import is_netcdf, read_netcdf
from snowstan.readers.formats.sheets import from_sheets
from snowstan.readers.formats.vector import is_vector, parse_crs, read_shapes
from snowstan.readers.formats.workbook import is_workbook, read_sheets
from snowstan.readers.options import Projection, TableOptions
from snowstan.readers.positions.places import adopt_climate
from snowstan.readers.positions.projected import place_projected, table_of_shapes

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any]


def path_of(source: object) -> Path | None:
    """The path that a source is, if it is one."""
    if not isinstance(source, str | os.PathLike):
        return None
    return Path(os.path.expanduser(os.fsdecode(source)))


def sheet_named(titles: Collection[str], core: str) -> str | None:
    """The title of the sheet that is named as a core, whatever its case."""
    alike = (title for title in titles if title.strip().casefold() == core.casefold())
    return core if core in titles else next(alike, None)


@dataclass
class Opener:
    """Opens the tables of one reading, with the user's choices and into one log."""

    columns: Columns = field(default_factory=dict)
    encoding: str | None = None
    crs: "Projection | None" = None
    log: list[Remark] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    _books: dict[Path, dict[str, str]] = field(default_factory=dict)
    _found: set[str] = field(default_factory=set)
    _last: Table | None = None

    @classmethod
    def of(cls, options: TableOptions) -> "Opener":
        """An opener with the user's choices and an empty log."""
        return cls(options.columns or {}, options.encoding, options.crs)

    def __post_init__(self) -> None:
        self.crs = None if self.crs is None else parse_crs(self.crs)
        roles = {standard: role for role, standard in STANDARD_NAME.items()}
        self.columns = {roles.get(role, role): name for role, name in self.columns.items()}
        for role in self.columns:
            if role not in CHOOSABLE:
                raise InputError(
                    f"A column cannot be given the role {role!r}. Write ROLE=NAME, where the "
                    f"roles are {', '.join(CHOOSABLE)}."
                )

    def open(
        self,
        source: Source,
        what: str,
        anchors: Collection[str],
        *,
        roles: Collection[str] = CHOOSABLE,
        sheet: str | int | None = None,
        sheet_option: str = option("sheet"),
        core: str | None = None,
        settings: Mapping[str, str] | None = None,
        places: bool = True,
    ) -> Table:
        """Open a table.

        Args:
            what: What messages call a table that has no path.
            anchors: Roles of which the wanted table has at least one.
            roles: The roles that the user's choice of columns applies to here.
            core, settings: The core whose own file this is, and what its row says of the file.
            places: Whether the table is one that should give positions and climates.
        """
        settings = settings or {}
        own = {
            name.removesuffix("_column"): column
            for name, column in settings.items()
            if name.endswith("_column")
        }
        columns = {role: name for role, name in self.columns.items() if role in roles} | own
        path = path_of(source)
        self.files += [] if path is None else [path.absolute()]
        log: list[Remark] = []
        content = b"" if path is None or path in self._books else read_bytes(path)
        refuse_foreign(content, str(path))
        if path is None:
            table = _from_memory(source, what)
        elif path not in self._books and is_vector(content):
            shapes = read_shapes(
                path,
                layer=sheet,
                crs=self.crs,
                encoding=self.encoding,
                layer_option=sheet_option,
                log=log,
            )
            table = table_of_shapes(shapes)
        elif path in self._books or is_workbook(content):
            if path not in self._books:
                self._books[path] = read_sheets(content, str(path))
            sheets = self._books[path]
            if sheet is None and core is not None:
                sheet = sheet_named(sheets, core)
            table = from_sheets(sheets, str(path), sheet, sheet_option, anchors, columns)
        elif is_netcdf(content):
            table = read_netcdf(content, str(path))
        else:
            text = decode(content, str(path), settings.get("encoding", self.encoding), log)
            del content
            table = parse_text(text, str(path), anchors, columns)
        self.log.extend(replace(remark, core=core) for remark in (*log, *table.log))
        table.log, table.core = self.log, core
        table.choose(columns)
        for role in own.keys() - table.chosen.keys():
            table.refuse(f"there is no column {own[role]!r}. {table.describe_columns()}")
        self._found.update(table.chosen)
        self._last = table
        if "density" in anchors:
            stack_side_by_side(table)
            adopt_density(table)
        if places:
            place_projected(table, self.crs)
            adopt_climate(table)
        return table

    def trial(self) -> "Opener":
        """An opener for looking at a sheet without leaving a trace."""
        return replace(self, log=[], _found=set())

    def sheets(self, source: object) -> list[str]:
        """The titles of an opened source's sheets. Empty if it is no workbook."""
        return list(self._books.get(path_of(source) or Path(), ()))

    def refuse_unused_columns(self) -> None:
        """Refuse if a column that the user named was in none of the tables."""
        for role, name in self.columns.items():
            if role not in self._found and self._last is not None:
                self._last.refuse(
                    f"there is no column {name!r} to read as {role}. "
                    f"{self._last.describe_columns()}"
                )


def _from_memory(source: object, what: str) -> Table:
    if isinstance(source, Mapping) and all(np.isscalar(value) for value in source.values()):
        source = [dict(source)]
    elif isinstance(source, Mapping):
        source = dict(source)
    if not isinstance(source, pd.DataFrame | dict | list):
        raise InputError(
            f"{what.capitalize()} must be a path, a DataFrame or a dict of columns, "
            f"not {type(source).__name__}."
        )
    try:
        frame = pd.DataFrame(source)
    except (ValueError, TypeError) as error:
        raise InputError(f"{what.capitalize()} is not a table: {error}.") from error
    refuse_size(what, len(frame), MOST_ROWS, "rows")
    levels = [n for n in frame.index.names if n is not None and n not in frame.columns]
    if levels and len(set(levels)) == len(levels):
        frame = frame.reset_index(levels)
    headers = [
        " ".join(map(str, name)) if isinstance(name, tuple) else cells.name(name)
        for name in frame.columns
    ]
    frame = frame.set_axis(range(len(headers)), axis=1).set_axis(range(1, len(frame) + 1))
    return Table(what, frame.dropna(how="all"), headers, [""] * len(headers), [])
