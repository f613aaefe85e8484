"""Write the paper's four campaigns, from a SUMup density file, as clean tables.

    python scripts/sumup_campaigns.py SUMup_2024_density_antarctica.csv --out paper

Tried only on files made to SUMup's documented layouts. See docs/sumup.md.
"""

import argparse
import re
import sys
from pathlib import Path

import pandas as pd

from snowstan.base.csv_output import write_csv
from snowstan.base.errors import InputError, SnowstanError
from snowstan.base.remarks import printable
from snowstan.cli.climate_options import add_climate_options, climate_from
from snowstan.readers.checking import check

# The first author of the study that the paper cites, and words of a reference or a profile's name.
# Co-authors do not count, since these people share in many other cores. The order matters: ITASE
# also drilled at Siple Dome.
PATTERNS = {
    "EAP": ("albert", "megadune"),
    "SDM": ("lamorey", "waiscores"),
    "SEAT": ("burgener", r"(?<![a-z])seat(?![a-z])|satellite.era accumulation"),
    "US-ITASE": ("mayewski", r"(?<![a-z])u\.?s\.?[ _-]?itase"),
}
# What may come before a first author's surname: initials.
_FIRST = r"\W*(?:[a-z]\.[ -]?)*"
IN_THE_PAPER = "57 cores at 56 sites, with 14,844 measurements"


def parse_keys(texts: list[str]) -> dict[str, list[str]]:
    """Reference keys by campaign, from texts such as SEAT=3,4."""
    keys: dict[str, list[str]] = {}
    for text in texts:
        campaign, _, numbers = text.partition("=")
        if campaign not in PATTERNS or not re.fullmatch(r"[0-9]+(,[0-9]+)*", numbers):
            raise InputError(f"--keys {text} must be like SEAT=3,4, for {', '.join(PATTERNS)}.")
        keys.setdefault(campaign, []).extend(numbers.split(","))
    return keys


def campaigns_of(table: pd.DataFrame, keys: dict[str, list[str]]) -> pd.Series:
    """Each profile's campaign in the paper, or ""."""
    campaign = pd.Series("", index=table.index, dtype=object)
    for name, numbers in keys.items():
        campaign[table["reference_key"].isin(numbers)] = name
    words = table["reference"] + " " + table["campaign"] + " " + table["core"]
    for name, (author, pattern) in PATTERNS.items():
        if name not in keys:
            found = words.str.contains(pattern, case=False)
            for citation in table["reference"], table["campaign"]:
                found |= citation.str.match(rf"{_FIRST}{author}\b", case=False)
            campaign[(campaign == "") & found] = name
    return campaign


def run(args: argparse.Namespace) -> None:
    """Pick the campaigns, say what was picked, and write the tables."""
    keys = parse_keys(args.keys)
    for name in "cores.csv", "measurements.csv":
        if (args.out / name).exists():
            raise InputError(f"{args.out / name} exists, and may hold your edits. Move it first.")
    climate = climate_from(args)
    found = check(args.sumup, region="antarctica")
    table = found.cores.table
    if "reference_key" not in table:
        raise InputError(f"{args.sumup} does not have the columns of a SUMup density file.")
    campaign = campaigns_of(table, keys)
    if (campaign == "").all():
        raise InputError(
            "No reference names one of the paper's campaigns. Keep the *_references.tsv beside "
            "the file, or give reference keys as in --keys SEAT=3,4."
        )
    others = table.loc[campaign == "", "core"].tolist()
    # Read again, so that the warnings are of the chosen profiles alone.
    found = check(args.sumup, region="antarctica", exclude=others) if others else found
    chosen = dict(zip(table["core"], campaign, strict=True))
    table = found.cores.table.assign(campaign=found.cores.table["core"].map(chosen))
    if climate is not None:
        table = table.fillna(climate.at(table["lat"], table["lon"]).set_axis(table.index))

    for name in PATTERNS:
        members = table[table["campaign"] == name]
        print(f"{name}: {len(members)} cores" + f"; try --keys {name}=..." * members.empty)
        for (key, reference), cores in members.groupby(["reference_key", "reference"]):
            print(printable(f"  {len(cores)} of reference {key}: {reference}"))
    counts = found.counts()
    print(
        f"In all {counts['cores']} cores at {counts['sites']} sites, with "
        f"{counts['measurements']:,} measurements. The paper has {IN_THE_PAPER}."
    )
    for sentence in found.warnings:
        if not sentence.startswith("A fit will also need"):
            print(f"warning: {sentence}", file=sys.stderr)
    if lacking := int(table[["temperature_c", "smb_m_we"]].isna().any(axis=1).sum()):
        print(f"{lacking} cores lack a climate: fill in cores.csv, or fit with --climate.")
    write_csv(found.cores.measurements, args.out / "measurements.csv")
    write_csv(table, args.out / "cores.csv")


def main(argv: list[str] | None = None) -> int:
    """Run the script and return its exit status."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sumup", type=Path, help="SUMup's density file, CSV or NetCDF")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument(
        "--keys",
        action="append",
        default=[],
        metavar="CAMPAIGN=KEYS",
        help="take a campaign by its reference keys, as in SEAT=3,4 (repeatable)",
    )
    add_climate_options(parser)
    try:
        run(parser.parse_args(argv))
    except SnowstanError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
