"""Finding a table among a workbook's sheets."""

from collections.abc import Collection
from contextlib import suppress

from snowstan.base.errors import InputError
from snowstan.base.remarks import listing
from snowstan.readers.columns import cells
from snowstan.readers.columns.headers import meaning
from snowstan.readers.columns.table import Columns, Table, option
from snowstan.readers.columns.wording import density_meaning
from snowstan.readers.firn_cores.densities import adopt_density
from snowstan.readers.formats.decoding import OptionError
from snowstan.readers.formats.delimited import parse_text

_EACH_A_CORE = " To read a core from each, list their names in a cores table (--cores)."


class SheetError(OptionError):
    """No sheet was named, and not just one could be the table. `titles` are those that could."""

    titles: list[str]


def from_sheets(
    sheets: dict[str, str],
    name: str,
    sheet: str | int | None,
    sheet_option: str,
    anchors: Collection[str],
    columns: Columns,
) -> Table:
    """The table in the sheet that was named, or else in the only one that could hold it."""

    def parse(title: str) -> Table:
        table = parse_text(sheets[title], f"{name} (sheet {title})", anchors, columns)
        table.sheet = title
        return table

    def could_be(title: str, loosely: bool) -> bool:
        """A sheet of notes is passed over. A faulty sheet of data must not be, for another."""
        lines = sheets[title][:20_000].split("\n")
        names = {cell for line in lines for cell in line.split("\t") if len(cell) < 80}
        read = density_meaning if loosely else meaning
        roles = {read(cell).role for cell in names if not cells.looks_numeric(cell)}
        roles |= {role for role, column in columns.items() if column in names}
        if not roles.intersection(anchors):
            return False
        with suppress(InputError):
            table = parse(title)
            table.choose(columns)
            if "density" in anchors:
                adopt_density(table)
            return table.has(*anchors) and _has_numbers(table)
        return not loosely

    titles = list(sheets)
    choice = f"Its sheets are {listing([repr(title) for title in titles], 15)}"
    if sheet is not None:
        wanted = str(sheet)
        numbered = {str(i + 1): title for i, title in enumerate(titles)}
        folded = {title.casefold().strip(): title for title in titles}
        title = wanted if wanted in sheets else folded.get(wanted.casefold(), numbered.get(wanted))
        if title is None:
            raise InputError(f"{name} has no sheet {wanted!r}. {choice}.")
        return parse(title)
    filled = [title for title in titles if sheets[title].strip()] or titles[:1]
    if len(filled) == 1:
        return parse(filled[0])
    tables = [title for title in filled if could_be(title, loosely=False)]
    loose = [title for title in filled if title not in tables and could_be(title, loosely=True)]
    if len(tables) == 1 and loose:
        table = parse(tables[0])
        table.passed_over = loose
        text = f"Only one sheet was read, though others may hold densities ({sheet_option} chooses)"
        table.remark("warning", text, listing([repr(title) for title in loose]))
        return table
    tables += loose
    if len(tables) != 1:
        several = bool(tables) and "density" in anchors
        error = SheetError(
            f"{'Several sheets' if tables else 'No sheet'} of {name} could be the table. {choice}:",
            f"choose one with {sheet_option}."
            + _EACH_A_CORE * (several and sheet_option == option("sheet")),
            "save the one you want as its own file.",
        )
        error.titles = tables
        raise error
    return parse(tables[0])


def _has_numbers(table: Table) -> bool:
    return any(cells.looks_numeric(str(cell)) for cell in table.frame[:50].to_numpy().ravel())
