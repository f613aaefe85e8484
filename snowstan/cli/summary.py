"""`snowstan summary`"""

import argparse
import json
import math
from dataclasses import asdict
from typing import Any

from snowstan.fits.result import Fit, load
from snowstan.fits.summary import as_text


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT.nc", help="a file from `snowstan fit`")
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> None:
    fit = load(args.fit)
    print(json.dumps(_as_json(fit), indent=2) if args.json else as_text(fit))


def _as_json(fit: Fit) -> dict[str, Any]:
    def finite(record: dict[Any, Any]) -> dict[Any, Any]:
        return {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in record.items()
        }

    tail, checked = fit.diagnostics["ess_tail"], fit.residual_check
    return {
        **{name: value for name, value in fit.attrs.items() if name != "stan_code"},
        "parameters": [finite(row) for row in fit.summary().reset_index().to_dict("records")],
        "verdict": finite(asdict(fit.verdict)) | {"trusted": fit.verdict.trusted},
        "ess_tail": finite({"min": float(tail.min()), "median": float(tail.median())}),
        "residuals": checked and asdict(checked),
    }
