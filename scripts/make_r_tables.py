"""Write the priors, models and limits at the top of stan/R/stan_data.R from Python's.

    python scripts/make_r_tables.py

They stand in that file itself, since R users take it away alone.
"""

import re
import textwrap
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

import snowstan
from snowstan.model import layered_prior, limits, sections
from snowstan.model.melt import RISE_FROM
from snowstan.model.melt_prior import MeltPrior
from snowstan.physics.melt import MELT_ABOVE_C
from snowstan.readers import plausible
from snowstan.readers.columns import years

WIDTH = 100
BEGIN = "# scripts/make_r_tables.py writes the tables from here, out of the Python package's.\n"
END = "# The written tables end here.\n"


def generated() -> dict[Path, str]:
    """The path of the R script, and its text with the present tables."""
    path = snowstan.include_path() / "R" / "stan_data.R"
    before, _, after = re.split(f"{re.escape(BEGIN)}|{re.escape(END)}", path.read_text("utf-8"))
    tables = [
        _assignment(
            "snowstan_priors",
            {name: _numbers(prior) for name, prior in snowstan.PRIORS.items()},
            "Every number of the priors. A row of `trends` is a field of theta, a covariate "
            '("temperature" or "log_smb") and the prior sd of its slope.',
        ),
        _assignment(
            "layered_changes",
            _layered_changes(),
            "What `layered_prior` takes from a prior, puts in place of its numbers, and adds.",
        ),
        _assignment(
            "melt_changes",
            _melt_changes(),
            "What `melt_prior` changes and adds, and how melt_svsd takes sections and years.",
        ),
        _assignment(
            "snowstan_models",
            {name: _model(model) for name, model in snowstan.MODELS.items()},
            "Each model's program, smoother and scales, and its further Stan data.",
        ),
        _assignment("snowstan_limits", _limits(), "What the tables may hold, and how many sites."),
    ]
    return {path: "\n".join([before + BEGIN, *tables, END + after])}


def _numbers(prior: snowstan.Prior) -> dict[str, object]:
    numbers = {name: value for name, value in asdict(prior).items() if name != "name"}
    trends = pd.DataFrame(prior.trends, columns=["field", "covariate", "sd"]).astype({"sd": float})
    return numbers | {"has_nugget": int(prior.has_nugget), "trends": trends}


def _layered_changes() -> dict[str, object]:
    plain, prior = snowstan.PRIORS["reference"], snowstan.LayeredPrior.of("reference")
    own = _numbers(prior)
    added = {name: value for name, value in own.items() if not hasattr(plain, name)}
    added["nugget_prior"] = added.pop("local_share_prior")
    return {
        "unused": layered_prior._UNUSED,
        "critical_mean_sd": prior.gamma_sd[5:],
        "critical_site_sd": tuple(np.sqrt(np.array(prior.V_scale[9:]) / (prior.V_dof - 13))),
        **{name: own[name] for name in ("same_site_km", "eta_prior", "trends")},
        "added": added,
    }


def _melt_changes() -> dict[str, object]:
    layered, prior = snowstan.LayeredPrior.of("reference"), MeltPrior.of("reference")
    own = _numbers(prior)
    return {
        "first_mean_sd": prior.gamma_sd[1],
        **{name: own[name] for name in ("trends", "V_dof", "V_scale")},
        "added": {name: value for name, value in own.items() if not hasattr(layered, name)},
        "section_top_m": tuple(sections.TOP_M),
        "section_length_m": tuple(sections.LENGTH_M),
        "point_length_m": sections.POINT_LENGTH_M,
        "rise_from": RISE_FROM,
        "melt_above_c": MELT_ABOVE_C,
    }


def _model(model: snowstan.Variant) -> dict[str, object]:
    data = dict(model.data)
    if model.n_factors:
        data["n_factors"] = model.n_factors
    if model.correlation.local_km:
        data["local_km"] = model.correlation.local_km
    names = ("program", "degree", "knots", "weighted", "by_campaign")
    return {name: getattr(model, name) for name in names} | {"data": data}


def _limits() -> dict[str, object]:
    return {
        "temperature_c": (plausible.COLDEST_C, plausible.WARMEST_C),
        "smb_m_we": (0.0, plausible.MOST_SMB),
        "depth_m": (0.0, plausible.DEEPEST_M),
        "density_kg_m3": (plausible.LIGHTEST, plausible.DENSEST),
        "year": (years.EARLIEST, years.LATEST),
        "exact_sites": limits.MAX_EXACT_SITES,
        "vecchia_sites": limits.MAX_SITES,
    }


def _assignment(name: str, value: object, comment: str) -> str:
    heading = textwrap.fill(comment, WIDTH, initial_indent="# ", subsequent_indent="# ")
    return f"{heading}\n{_code(value, f'{name} <- ')}\n"


def _code(value: object, start: str = "", indent: str = "") -> str:
    """R's code for a value, after `start`. A call that is too long for one line is opened up."""
    if isinstance(value, bool):
        return indent + start + str(value).upper()
    if isinstance(value, int | float | str):
        # Fifteen digits are the same on every machine, where a logarithm's last bit is not.
        form = '"{}"' if isinstance(value, str) else "{}L" if isinstance(value, int) else "{:.15g}"
        return indent + start + form.format(value)
    inner = indent + "  "
    if isinstance(value, dict | pd.DataFrame):
        function = "list" if isinstance(value, dict) else "data.frame"
        items = [_code(item, f"{name} = ", inner) for name, item in value.items()]
    elif len(value):
        function = "rbind" if np.ndim(value) == 2 else "c"
        items = [_code(item, "", inner) for item in value]
    else:
        function, items = "numeric" if value.dtype == float else "character", []
    line = f"{indent}{start}{function}({', '.join(item.strip() for item in items)})"
    if len(line) < WIDTH and "\n" not in line:
        return line
    rows = items[:1]
    for item in items[1:]:
        if "\n" in rows[-1] + item or len(joined := f"{rows[-1]}, {item.strip()}") >= WIDTH:
            rows.append(item)
        else:
            rows[-1] = joined
    return f"{indent}{start}{function}(\n" + ",\n".join(rows) + f"\n{indent})"


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text, "utf-8")
        print(f"Wrote {path}")
