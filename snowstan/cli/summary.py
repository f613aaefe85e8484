"""`snowstan summary`"""

import argparse
import json
import math
from dataclasses import asdict
from typing import Any

from snowstan.fits.diagnostics import caution_on_E
from snowstan.fits.origin import origin
from snowstan.fits.result import Fit, load
from snowstan.fits.summary import as_text, references


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT.nc", help="from `snowstan fit`, or builtin:REGION")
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
        **{k: v for k, v in fit.attrs.items() if k not in ("stan_code", "residual_check")},
        **({"origin": origin(fit), "references": references(fit)} if origin(fit) else {}),
        "neighbours": fit.spec.model.neighbours or 0,
        "parameters": [finite(row) for row in fit.summary().reset_index().to_dict("records")],
        "caution_on_E": caution_on_E(fit.spec),
        "verdict": finite(asdict(fit.verdict)) | {"trusted": fit.verdict.trusted},
        "ess_tail": finite({"min": float(tail.min()), "median": float(tail.median())}),
        "residuals": checked and asdict(checked),
        "unexplained_cores": fit.unexplained_cores and asdict(fit.unexplained_cores),
    }
