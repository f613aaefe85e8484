"""The numbers that each released program gave, at one point of small simulated data.

    python tests/released_programs.py PROGRAM.stan ...

adds those of a new program, at its first release. Numbers that are kept are never made again.
A line of the file holds only the data and the parameters that differ from the line before.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from stan_points import evaluate

import snowstan
from snowstan.model.specification import specify
from snowstan.toolchain.compile import compile_model

KEPT = Path(__file__).parent / "stan" / "released" / "log_densities.jsonl"
# Generated quantities that are random, and so differ between versions of Stan.
DRAWN = ("V", "loadings", "sigma_tau", "sigma_beta", "firn_offset", "slope")


def kept():
    """The records, each with all its data and parameters. Stan ignores those it has no use for."""
    records, data, point = [], {}, {}
    for record in map(json.loads, KEPT.read_text("ascii").splitlines()):
        data, point = data | record["data"], point | record["point"]
        records.append(record | {"data": data, "point": point})
    return records


def numbers(executable, folder, data, point):
    """The log density, and one number for the gradient and for each variable, in their order."""
    found, gradient = evaluate(executable, folder, data, point)
    variables = {name: value for name, value in found.items() if not name.endswith("__")}
    sums = {name: None if name in DRAWN else weighted(value) for name, value in variables.items()}
    return {"log_density": float(found["lp__"]), "gradient": weighted(gradient), "sums": sums}


def weighted(values):
    """A sum that also changes if two values change places."""
    return float(np.ravel(values) @ np.sqrt(1 + np.arange(np.size(values))))


def cases(program):
    """Simulated Stan data for the program of this name: under each prior, with trends and
    non-centring where it has them."""
    rng = np.random.default_rng(0)
    if program == "temperature.stan":
        air = rng.uniform(-45, -20, 6)
        data = {"N": 6, "position_km": rng.uniform(0, 900, (6, 3)), "air_temperature": air}
        data |= {"firn_temperature": air + rng.normal(size=6), "range_prior_median_km": 500.0}
        yield data | {"offset_prior_sd": 5.0, "slope_prior_sd": 0.3, "sd_prior_scale": 2.0}
        return
    models = [snowstan.variant(name, neighbours=m) for name in snowstan.MODELS for m in (0, 2)]
    models = [m for m in models if m.takes_neighbours or not m.neighbours]
    models = [m for m in models if m.stan_file.name == program and m.data.get("calibrated", 1)]
    model = models[0]
    source = model.name if model.curve.melts else "smoothed_svsd"
    cores = snowstan.simulate(4, sites=4, measurements=50, model=source).cores
    for prior in snowstan.PRIORS:
        data = specify(cores, model, prior).stan_data()
        if "trend_field" in data and model.spatial:
            data |= {"n_trends": 2, "trend_field": [1, 3], "trend_sd": [0.2, 0.3]}
            data["trend_covariate"] = np.random.default_rng(1).normal(size=(4, 2))
        if model.neighbours and prior == "reference":
            width = specify(cores, model, prior).n_site_values
            data |= {"n_processes": width, "whitening": np.eye(width)}
            data["freedom"], data["innovation"] = rng.uniform(size=(2, 4, width))
            data["freedom"][:, 5:9] = 0  # which leaves each log E where `plausible_point` puts it
        yield data


def plausible_point(executable, folder, data):
    """Parameters that Stan draws, with the scales and the latent values made plausible."""
    scales = {"log_tau2": np.linspace(-8, -7, data.get("n_cores", 0))}
    scales["campaign_level"] = np.linspace(-7, -8, data.get("n_campaigns", 0))
    drawn, gradient = evaluate(executable, folder, data, scales)
    # The parameters come first among the variables, and have as many values as the gradient.
    names = [name for name in drawn if not name.endswith("__")]
    count = np.searchsorted(np.cumsum([drawn[name].size for name in names]), len(gradient)) + 1
    shrink = {"z": 0.2, "spread": 0.02}
    point = {name: drawn[name] * shrink.get(name, 1) for name in names[:count]}
    if n := data.get("n_processes") and data["n_sites"]:
        # Non-centring takes each log E as a step from its regional mean, about a centre of zero.
        first = len(point["z"]) - np.size(drawn.get("layering", [])) - (data["n_processes"] - 5) * n
        point["z"][first : first + 4 * n] -= 10 * np.repeat([9.23, 9.97, 9.97, 9.97], n)
    # A parameter of no length is not among the variables, and must not keep an earlier value.
    return dict.fromkeys(["eta", "nugget", "beta_nugget", "spread"], ()) | point


def rounded(values, digits):
    text = json.dumps(values, default=lambda array: array.tolist())
    return json.loads(text, parse_float=lambda number: float(f"{float(number):.{digits}g}"))


def keep(program, folder):
    executable = compile_model(snowstan.include_path() / program, "kernel")
    for data in cases(program):
        given = {"data": rounded(data, 6)}
        given["point"] = rounded(plausible_point(executable, folder, given["data"]), 4)
        record = {"program": program, **rounded(numbers(executable, folder, **given), 13)}
        before = kept()[-1] if kept() else {"data": {}, "point": {}}
        for part, values in given.items():
            record[part] = {k: v for k, v in values.items() if v != before[part].get(k)}
        with KEPT.open("a", encoding="ascii") as file:
            print(json.dumps(record, separators=(",", ":")), file=file)


if __name__ == "__main__":
    for program in sys.argv[1:]:
        if any(record["program"] == program for record in kept()):
            sys.exit(f"{program} has its numbers, which must stay as they are.")
        with tempfile.TemporaryDirectory() as name:
            keep(program, Path(name))
