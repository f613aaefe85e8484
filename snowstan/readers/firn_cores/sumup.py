"""SUMup's density files, of the 2019 to 2025 releases."""

import csv
import io
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError
from snowstan.readers.columns import cells
from snowstan.readers.columns.headers import squash
from snowstan.readers.columns.table import Table
from snowstan.readers.columns.years import year_of
from snowstan.readers.formats.decoding import decode, read_bytes


def is_sumup(table: Table) -> bool:
    """Whether a table has SUMup's columns."""
    names = set(map(squash, table.headers))
    return {"startdepth", "stopdepth", "midpoint", "latitude"} <= names and bool(
        names & {"citation", "referencekey", "profilekey", "namekey"}
    )


def identify(
    table: Table, path: Path | None, encoding: str | None
) -> tuple[pd.Categorical, pd.DataFrame]:
    """Each row's core, and a table of `core`, `campaign`, `reference`, `reference_key`, `date`.

    That table has `year` too, if any core is dated. Rows without a position are dropped from
    `table`, since they belong to no known core.
    """
    lat, lon = table.numbers("lat"), table.numbers("lon")
    placed = (np.abs(lat) <= 90) & (np.abs(lon) <= 360)
    table.remark("left out", "Rows without a position were left out", rows=~placed)
    table.keep(placed)
    if table.frame.empty:
        table.refuse("there are no measurements with a position.")

    names = [squash(header) for header in table.headers]

    def text(*headers: str) -> pd.Categorical:
        position = next((names.index(header) for header in headers if header in names), None)
        if position is None:
            return pd.Categorical.from_codes(np.zeros(len(table.frame), dtype=np.int8), [""])
        return table.text_at(position)

    keyed = bool({"profilekey", "namekey", "profile"} & set(names))
    rows = pd.DataFrame(
        {
            "key": text("profilekey", "namekey", "profile"),
            "reference_key": text("referencekey", "citation"),
            "date": text("date", "timestamp"),
            "lat": lat[placed],
            "lon": lon[placed],
        }
    )
    # A key that moves is several profiles. Without keys, the date tells profiles apart.
    by = ["key", "lat", "lon"] if keyed else ["reference_key", "date", "lat", "lon"]
    codes = rows.groupby(by, observed=True, sort=False).ngroup().to_numpy()
    first = np.unique(codes, return_index=True)[1]
    cores = rows.iloc[first].astype(dict.fromkeys(("key", "reference_key", "date"), object))
    cores = cores.reset_index(drop=True)
    for key in "key", "reference_key", "date":
        cores[key] = [re.sub(r"\.0+$", "", value) for value in cores[key]]
    cores["date"] = [_date(value) for value in cores["date"]]

    lookups = table.lookups or (_sidecars(table, path, encoding) if "referencekey" in names else {})

    def looked_up(what: str, key: str, *headers: str) -> list[str]:
        """From a column that the user has merged in, else from the metadata."""
        own = np.asarray(text(*headers)[first])
        known = lookups.get(what, {})
        return [value or known.get(k, "") for value, k in zip(own, cores[key], strict=True)]

    long = looked_up("reference", "reference_key", "reference")
    short = looked_up("reference_short", "reference_key", "referenceshort")
    numbered = [f"SUMup reference {key}".strip() for key in cores["reference_key"]]
    cores["reference"] = [a or b or c for a, b, c in zip(long, short, numbered, strict=True)]
    cores["campaign"] = [a or b for a, b in zip(short, numbered, strict=True)]
    if keyed:
        merged = (
            ("core", "name", "profile") if {"profilekey", "namekey"} & set(names) else ("core",)
        )
        cores["core"] = _distinct_names(table, cores, looked_up("name", "key", *merged))
    else:
        cores["core"] = [
            f"{core.reference_key}_{core.date or 'undated'}_{core.lat:.7g}_{core.lon:.7g}"
            for core in cores.itertuples()
        ]
        table.remark("assumed", "Rows of one citation, date and position were taken as one core")
    merged_codes, categories = pd.factorize(cores["core"].to_numpy(dtype=object))
    known = cores.drop_duplicates("core")[
        ["core", "campaign", "reference", "reference_key", "date"]
    ]
    years = known["date"].map(year_of).astype(float)
    return (
        pd.Categorical.from_codes(merged_codes[codes], pd.Index(categories, dtype=object)),
        known.assign(year=years) if years.notna().any() else known,
    )


def _date(text: str) -> str:
    """An ISO date, cut short where SUMup has 00 for the month or the day."""
    match = re.match(r"([0-9]{4})-?([0-9]{2})-?([0-9]{2})", text)
    if match is None:
        return "" if text.startswith("-") else text
    year, month, day = match.groups()
    return year if month == "00" else f"{year}-{month}" if day == "00" else f"{year}-{month}-{day}"


def _distinct_names(table: Table, cores: pd.DataFrame, given: list[str]) -> pd.Series:
    """Profile names, with the key added where two profiles share one."""
    keys = cores["key"]
    names = pd.Series([name or key or "unnamed" for name, key in zip(given, keys, strict=True)])
    shared = keys.groupby(names).transform("nunique") > 1
    names = names.where(~shared, names + " (" + keys + ")")
    moved = names.duplicated(keep=False)
    if moved.any():
        text = "A profile with several positions was split into one core for each"
        table.remark("assumed", text, f"such as {names[moved].iloc[0]}")
        part = names.groupby(names).cumcount() + 1
        names = names.where(~moved, names + " #" + part.astype(str))
    return names


def _sidecars(table: Table, path: Path | None, encoding: str | None) -> dict[str, dict[str, str]]:
    lookups: dict[str, dict[str, str]] = {}
    for ending, texts in ("names", ["name"]), ("references", ["reference", "reference_short"]):
        sidecar = _find_sidecar(path, ending) if path else None
        if sidecar is None:
            if not {*texts, "profile"} & set(table.headers):
                text = f"No *_{ending}.tsv lies beside the SUMup file, so its {ending} are numbers"
                table.remark("assumed", text)
            continue
        content = decode(read_bytes(sidecar), str(sidecar), encoding, table.log)
        rows = [_cells(line) for line in _records(content, sidecar)]
        header = ["name" if name == "profile" else name for name in (rows[0] if rows else [])]
        if texts[0] not in header:
            raise InputError(f"{sidecar} has no column {texts[0]}. Get it again, or remove it.")
        for text in set(texts) & set(header):
            at = header.index(text)
            lookups[text] = {
                row[0].removesuffix(".0"): row[at] for row in rows[1:] if len(row) > at
            }
        table.remark("read", f"The {ending} come from {sidecar.name}")
    return lookups


def _cells(row: list[str]) -> list[str]:
    return [cells.name(cell) for cell in row]


def _records(content: str, sidecar: Path) -> list[list[str]]:
    """A sidecar's rows. A title may start with a quotation mark that is not CSV quoting."""
    for quoting in csv.QUOTE_MINIMAL, csv.QUOTE_NONE:
        try:
            reader = csv.reader(io.StringIO(content), delimiter="\t", quoting=quoting, strict=True)
            return [row for row in reader if row]
        except csv.Error:
            continue
    raise InputError(f"{sidecar} is not a tab-separated table. Get it again, or remove it.")


def _find_sidecar(path: Path, ending: str) -> Path | None:
    """The sidecar of this file's release. The SMB and temperature files have other keys."""
    try:
        neighbours = sorted(os.listdir(path.parent))
    except OSError:
        return None
    own = path.name.lower()
    matches = [re.fullmatch(rf"(.*?)(profile_)?{ending}\.tsv", name, re.I) for name in neighbours]
    prefixes = {
        match[0]: match[1].lower()
        for match in matches
        if match and not re.search("smb|temperature|method", match[1], re.I)
    }
    found = [name for name, prefix in prefixes.items() if own.startswith(prefix)]
    if (
        not found
        and len(prefixes) == 1
        and len(set(re.findall("20[12][0-9]", own + str(prefixes)))) < 2
    ):
        found = list(prefixes)
    return path.parent / max(found, key=lambda name: len(prefixes[name])) if found else None
