"""Bringing together the cores table and the measurements, from however many files."""

import os
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError
from snowstan.base.remarks import Remark, listing
from snowstan.readers.columns.headers import FILE_SETTINGS, TEMPERATURES, given_units
from snowstan.readers.columns.table import Table, option
from snowstan.readers.columns.units import Given
from snowstan.readers.firn_cores import sumup
from snowstan.readers.firn_cores.densities import adopt_density
from snowstan.readers.firn_cores.describing import (
    MEASURED,
    NAMING,
    core_names,
    describe,
    is_measurements,
    refuse_unnamed,
)
from snowstan.readers.firn_cores.heights import Ruler
from snowstan.readers.firn_cores.measurements import read_measurements
from snowstan.readers.formats.sheets import SheetError
from snowstan.readers.formats.sources import Opener, Source, path_of, sheet_named
from snowstan.readers.positions.places import CLIMATE

_DESCRIBING = (
    "lat",
    "lon",
    "x",
    "y",
    *TEMPERATURES,
    "smb",
    "campaign",
    "file",
    "reference",
    "year",
)
_CORES_ANCHORS = ("lat", "x", "file", *TEMPERATURES, "smb", "campaign")


@dataclass
class Gathered:
    """What the files hold, before any selection.

    Attributes:
        cores: A row per core, with whatever is known of it. The index is its row in `source`.
        rows: The usable measurements.
        source: The table that describes the cores.
        standalone: Whether the source cannot be expected to describe them fully: it is bare
            measurements, or SUMup.
        tables: The tables that may hold a climate.
        unused_sheet: Why a workbook's other sheets gave no cores table, if one looked like it.
    """

    cores: pd.DataFrame
    rows: pd.DataFrame
    source: Table
    standalone: bool
    tables: list[Table]
    unused_sheet: str = ""


@dataclass
class Gatherer:
    """One reading's files and choices. `units` is by quantity."""

    opener: Opener
    units: dict[str, Given]
    sheet: str | int | None = None
    cores_sheet: str | int | None = None
    exclude: list[str] = field(default_factory=list)
    ruler: Ruler = field(default_factory=Ruler)
    _excluded: set[str] = field(default_factory=set)
    _found_cores_sheet: bool = False
    _unused_sheet: str = ""
    _core_sheets: list[str] = field(default_factory=list)

    def gather(self, measurements: Source | None, cores: Source | None) -> Gathered:
        """Read both tables, or the one that was given, and any files that they name."""
        try:
            return self._gather(measurements, cores)
        except InputError as error:
            # A sheet that was not asked for never stops the reading of one that was.
            if not self._found_cores_sheet or self.sheet is None:
                raise
            self.opener.log.clear()
            self._unused_sheet = str(error).rstrip(".")
            return self._gather(measurements, cores)

    def _gather(self, measurements: Source | None, cores: Source | None) -> Gathered:
        try:
            data, described = self._open(measurements, cores)
            book = None
            if data is not None and described is not None:
                _refuse_one_of_several(data, described)
        except SheetError as error:
            self.opener.log.clear()
            book = measurements if measurements is not None else cores
            data, described = None, self._cores_of_sheets(error, book, cores)
        path = path_of(cores if cores is not None else measurements)
        table = None if described is None else self._cores_table(described)
        if table is not None and book is not None:
            table["file"] = [
                os.path.abspath(str(path_of(book))) if sheet_named(self._core_sheets, name) else ""
                for name in table["core"]
            ]
        parts, standalone = [], False
        if data is not None:
            table, rows, standalone = self._with_data(data, path_of(measurements), table, described)
            parts.append(rows)
        assert table is not None
        if described is not None and "file" in table:
            measured = set(parts[0]["core"].unique()) if parts else set()
            folder = Path() if path is None else path.parent
            for core in table[~table["core"].isin(measured) & (table["file"] != "")].to_dict(
                "records"
            ):
                parts.append(self._own_file(core, folder))
            table = table if book is None else table.drop(columns="file")
        self.opener.refuse_unused_columns()
        if unknown := [name for name in self.exclude if name not in self._excluded]:
            raise InputError(
                f"{option('exclude')} names no core: {listing(list(map(repr, unknown)))}."
            )
        if self._excluded:
            text = "Cores were left out by name, as you asked"
            self.opener.log.append(Remark("assumed", text, detail=listing(sorted(self._excluded))))
            if table.empty:
                raise InputError(f"No cores are left: {option('exclude')} names them all.")
        source = described or data
        assert source is not None
        parts = [part for part in parts if len(part)]
        if not parts:
            (data or source).refuse("there are no measurements with both a depth and a density.")
        if len(parts) > 1:
            parts = [
                pd.concat([part.astype({"core": object}) for part in parts], ignore_index=True)
            ]
        if self._unused_sheet:
            text = "No other sheet was taken as the cores table"
            self.opener.log.append(Remark("warning", text, detail=self._unused_sheet))
        tables = [each for each in (described, data) if each is not None]
        return Gathered(table, parts[0], source, standalone, tables, self._unused_sheet)

    def _open(
        self, measurements: Source | None, cores: Source | None
    ) -> tuple[Table | None, Table | None]:
        """The table of measurements and the table of cores, either of which may be absent."""
        opener = self.opener
        if measurements is None:
            if cores is None:
                raise InputError(
                    "Name a table of measurements, or a cores table with a `file` column (--cores)."
                )
            described = self._open_cores(cores, alone=True)
            if described.has("file") and not is_measurements(described):
                return None, described
            adopt_density(described)
            if not described.has("density") and len(opener.sheets(cores)) < 2:
                described.refuse(
                    "there are no measurements. Name their table too, or add a `file` column."
                )
            opener.log.clear()
            measurements, cores = cores, None
        named = [role for role in _DESCRIBING if not str(opener.columns.get(role)).isdecimal()]
        data = opener.open(
            measurements,
            "the measurements table",
            ("density", "file"),
            roles=(*NAMING, *MEASURED, *(_DESCRIBING if cores is None else named)),
            sheet=self.sheet,
            places=cores is None,
        )
        if cores is not None:
            return data, self._open_cores(cores)
        if data.has("file") and not is_measurements(data):
            return None, data
        if self.cores_sheet is not None:
            described = self._open_cores(measurements)
            # A core's own sheet, named for both tables, need not say where the core is.
            return data, described if described.sheet != data.sheet or data.has("lat") else None
        if data.has("lat") or len(opener.sheets(measurements)) < 2 or self._unused_sheet:
            return data, None
        self._found_cores_sheet, before = True, len(opener.log)
        try:
            described = self._open_cores(measurements)
        except SheetError as error:
            listed = [title for title in error.titles if self._lists_cores(measurements, title)]
            del opener.log[before:]
            if len(listed) > 1:
                raise InputError(str(error)) from error
            return data, self._open_cores(measurements, listed[0]) if listed else None
        if described.sheet == data.sheet or not self._lists_cores(measurements, described.sheet):
            del opener.log[before:]
            return data, None
        return data, described

    def _open_cores(self, source: Source, sheet: str | None = None, alone: bool = False) -> Table:
        # A number names a column of the measurements, where the two tables share a role.
        columns = self.opener.columns
        shared = [role for role in NAMING if alone or not str(columns.get(role)).isdecimal()]
        table = self.opener.open(
            source,
            "the cores table",
            _CORES_ANCHORS,
            roles=(*shared, *_DESCRIBING),
            sheet=sheet or self.cores_sheet,
            sheet_option=option("cores_sheet"),
        )
        table.by_name_only = () if alone else NAMING
        return table

    def _lists_cores(self, book: Source, title: str | None) -> bool:
        trial = replace(self, opener=self.opener.trial())
        try:
            table = trial._open_cores(book, title)
        except InputError:
            return False
        with suppress(InputError):
            # A block of site details above a core's own measurements lists no cores.
            own = trial.opener.open(book, "", ("density",), sheet=title, places=False)
            if own.has("density") and own.headers != table.headers:
                return False
        return _names_cores(table)

    def _cores_of_sheets(
        self, error: SheetError, book: Source | None, cores: Source | None
    ) -> Table:
        """The cores table of a workbook with a sheet for each core. Otherwise, raises `error`."""
        assert book is not None
        try:
            described = self._open_cores(book if cores is None else cores)
            names = core_names(described)
        except SheetError as other:
            listed = [title for title in other.titles if self._lists_cores(book, title)]
            if cores is not None or len(listed) != 1:
                raise error from None
            described = self._open_cores(book, listed[0])
            names = core_names(described)
        own = set() if names is None else {sheet_named(error.titles, name) for name in names}
        if not own - {None} or described.has("file"):
            raise error
        self._core_sheets = error.titles
        if others := [
            repr(title) for title in error.titles if title not in {*own, described.sheet}
        ]:
            text = "Sheets that are named as no core of the cores table were left out"
            self.opener.log.append(Remark("left out", text, detail=listing(others, 15)))
        return described

    def _without_excluded(self, table: Table, names: pd.Categorical) -> pd.Categorical:
        if not self.exclude:
            return names
        excluded = np.asarray(names.isin(self.exclude))
        self._excluded.update(names[excluded].unique())
        table.keep(~excluded)
        return names[~excluded]

    def _cores_table(self, table: Table) -> pd.DataFrame:
        names = core_names(table)
        if names is None and table.has("file"):
            names = pd.Categorical([PureWindowsPath(file).stem for file in table.text("file")])
        elif names is None:
            names = table.text("core")
        else:
            refuse_unnamed(table, np.asarray(names == ""))
        if table.frame.empty:
            table.refuse("there are no cores under its header.")
        names = self._without_excluded(table, names)
        # One table of everything may be given as both tables.
        if not is_measurements(table) and (again := pd.Index(names).duplicated(keep=False)).any():
            name = names[again][0]
            rows = listing(table.frame.index[np.asarray(names == name)].tolist())
            table.refuse(
                f"core {name!r} is in rows {rows}. Give each core one row and its own name."
            )
        return describe(table, names, self.units, extras=True)

    def _with_data(
        self, data: Table, path: Path | None, table: pd.DataFrame | None, described: Table | None
    ) -> tuple[pd.DataFrame, pd.DataFrame, bool]:
        """The cores, completed from the table of measurements; its rows; and `standalone`."""
        if any(data.headers):
            data.position("density")
        if data.frame.empty:
            data.refuse("there are no measurements under its header.")
        from_sumup, known = sumup.is_sumup(data), None
        if from_sumup:
            names, known = sumup.identify(data, path, self.opener.encoding)
        elif (named := core_names(data)) is not None:
            names = named
        else:
            others = [
                title
                for title in self.opener.sheets(path)
                if described is None or title != described.sheet
            ]
            names = _one_core(data, path, table, others)
        names = self._without_excluded(data, names)
        if table is not None and from_sumup:
            listed = np.asarray(names.isin(table["core"]))
            text = "SUMup's profiles that the cores table does not name were left out"
            if not listed.any():
                data.refuse(f"none of its profiles, such as {names[0]!r}, is in the cores table.")
            if not listed.all():
                data.remark("assumed", text, listing(list(names[~listed].unique())))
            data.keep(listed)
            names = names[listed]

        rows = read_measurements(
            data,
            names,
            self.units["depth"],
            self.units["density"],
            self.ruler.for_cores(None if table is None else table[table["core"].isin(names)], data),
            lenient=from_sumup,
        )
        usable = np.zeros(len(names), dtype=bool)
        usable[rows.index] = True
        if (unnamed := np.asarray(names == "")).any():
            refuse_unnamed(data, unnamed & usable)
            data.keep(~unnamed)
            names, usable = names[~unnamed], usable[~unnamed]
        if table is not None and described is not None:
            _refuse_unknown(data, names, usable, table, described)
        skip = () if table is None else tuple(table.columns)
        if not data.has("lat", "lon"):
            # Beside bare depths, these are a layer's accumulation and a borehole's temperature.
            skip += CLIMATE
        if from_sumup:
            skip += ("year",)
        own = describe(data, names, self.units, extras=not from_sumup and table is None, skip=skip)
        if known is not None:
            known = known.drop(columns=[name for name in own if name != "core"], errors="ignore")
            own = own.join(known.set_index("core"), on="core")
        if table is None:
            return own, rows, from_sumup or not data.has("lat", "lon")
        own = own.drop(columns=[name for name in table if name != "core"], errors="ignore")
        return table.join(own.set_index("core"), on="core"), rows, False

    def _own_file(self, core: dict[str, str], folder: Path) -> pd.DataFrame:
        name = core["core"]
        settings = {key: core[key] for key in FILE_SETTINGS if core.get(key)}
        # A table made on Windows may be read anywhere.
        path = folder / (path_of(core["file"].replace("\\", "/")) or "")
        try:
            table = self.opener.open(
                path,
                "",
                ("density",),
                roles=MEASURED,
                sheet=settings.get("sheet", self.sheet),
                sheet_option="a `sheet` column in the cores table",
                core=name,
                settings=settings,
                places=False,
            )
            if table.has("core") and len(set(inside := table.text("core")) - {""}) > 1:
                if name not in inside:
                    table.refuse(
                        f"it holds several cores, and none is {name!r}. If its "
                        f"{table.label(table.position('core'))} counts sections, rename it."
                    )
                table.keep(np.asarray(inside == name))
            depth, density = (
                Given(given_units(role, settings[f"{role}_units"]))
                if f"{role}_units" in settings
                else Given(self.units[role].units, binding=False)
                for role in ("depth", "density")
            )
            ruler = self.ruler.for_cores(pd.DataFrame([core]), table)
            rows = read_measurements(table, _repeated(name, table), depth, density, ruler)
            if rows.empty:
                table.refuse("there are no measurements with both a depth and a density.")
        except InputError as error:
            raise InputError(f"Core {name!r}: {error}") from error
        return rows


def _refuse_one_of_several(data: Table, described: Table) -> None:
    """Raise `SheetError` if a sheet that was passed over is named as a core, as `data`'s is."""
    if data.passed_over and core_names(data) is None and data.sheet is not None:
        names = core_names(described)
        if names is not None and any(sheet_named(data.passed_over, name) for name in names):
            error = SheetError(f"{data.name} is one of several cores' sheets.")
            error.titles = [data.sheet, *data.passed_over]
            raise error


def _names_cores(table: Table) -> bool:
    """Whether a sheet could be the cores table, and is not another core's or a page of notes."""
    return table.has(*NAMING, "file") and not (is_measurements(table) and not table.has("lat"))


def _repeated(name: str, table: Table) -> pd.Categorical:
    return pd.Categorical.from_codes(np.zeros(len(table.frame), dtype=int), [name])


def _one_core(
    data: Table, path: Path | None, table: pd.DataFrame | None, sheets: list[str]
) -> pd.Categorical:
    """The core of a table that names none: the only one there is, or the one the file is called."""
    name = "1" if path is None else path.stem
    if table is not None and data.sheet is not None:
        name = next((core for core in table["core"] if sheet_named([data.sheet], core)), name)
    if table is not None and len(table) == 1:
        name = table["core"].iloc[0]
        if sheet_named(sheets, name) not in (None, data.sheet):
            data.refuse(f"the cores table has only core {name!r}, of another sheet. Add this one.")
    elif table is not None and (path is None or name not in set(table["core"])):
        data.position("core")
    data.remark("read", f"With no column of core names, all rows are core {name!r}")
    return _repeated(name, data)


def _refuse_unknown(
    data: Table, names: pd.Categorical, usable: np.ndarray, table: pd.DataFrame, described: Table
) -> None:
    unknown = usable & ~np.asarray(names.isin(table["core"]))
    if unknown.any():
        strangers = list(names[unknown].unique())
        loose = {name.casefold().lstrip("0"): name for name in table["core"]}
        near = loose.get(strangers[0].casefold().lstrip("0"))
        hint = f"Is it {near!r}? " if near else ""
        others = f" Nor are {listing(list(map(repr, strangers[1:])))}." if strangers[1:] else ""
        raise InputError(
            f"{data.name}, row {data.frame.index[unknown.argmax()]}: core {strangers[0]!r} is not "
            f"in {described.name}.{others} {hint}Add it there, correct its name, or leave it out "
            f"with {option('exclude')}."
        )
