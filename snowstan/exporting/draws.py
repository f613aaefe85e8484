"""Reading CmdStan CSV files that were made elsewhere into a `Fit`."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from snowstan import physics
from snowstan.base.errors import InputError, warn
from snowstan.base.files import check_outputs
from snowstan.exporting import evidence, manifest
from snowstan.exporting.folder import DRAWS_FOLDER, own_files
from snowstan.fits.fitting import assemble
from snowstan.fits.result import Fit
from snowstan.model import likelihood
from snowstan.model.limits import MAX_EXACT_SITES
from snowstan.model.priors import Prior
from snowstan.model.specification import Specification, specify
from snowstan.model.variants import ModelLike, variant
from snowstan.physics import Floats
from snowstan.readers.cores import Cores
from snowstan.sampler.stan_csv import read_stan_config, read_stan_csv

PathLike = str | os.PathLike[str]

_FEWEST_DIGITS = 6  # also what CmdStan writes where its header says -1


def collect(
    csv: PathLike | Iterable[PathLike] | None = None,
    cores: Cores | None = None,
    model: ModelLike | None = None,
    *,
    prior: str | Prior | None = None,
    neighbours: int | None = None,
    data: PathLike | Mapping[str, Any] | None = None,
    export: PathLike | None = None,
    out: PathLike | None = None,
) -> Fit:
    """Read CmdStan's CSV files into a `Fit`, and refuse them unless they fit what is named here.

    Give either `export`, or `cores` with the model and prior. This needs no CmdStan.

    Parameters
    ----------
    csv : path or iterable of paths, optional
        A file for each chain, or a folder of them. By default an export's `draws` folder.
    cores : Cores, optional
        The cores that were fitted, from `read_cores`.
    model : str, path or Variant, optional
        The model that was fitted; by default "smoothed_svsd".
    prior : str or Prior, optional
        Its prior; by default "reference".
    neighbours : int, optional
        Of a Vecchia process, or 0 for the exact one. By default as in the Stan data.
    data : path or dict, optional
        The Stan data that the chains ran on. By default the JSON file that they name.
    export : path, optional
        The folder from `export` that the chains were run from.
    out : path, optional
        Where to save the fit.

    Returns
    -------
    Fit
        The same as `fit` gives, with a warning if it has not converged.

    Raises
    ------
    InputError
        If a file is missing or damaged, the draws are of other data or another program, or `out`
        cannot be written or is one of the inputs.

    Examples
    --------
    After `Rscript fit.R` has run in an export's folder:

    >>> fit = snowstan.collect(export="for_r", out="fit.nc")  # doctest: +SKIP

    For chains that ran on `stan_data(cores)`:

    >>> fit = snowstan.collect(["chain-1.csv", "chain-2.csv"], cores)  # doctest: +SKIP
    """
    if export is not None and any(x is not None for x in (cores, model, prior, neighbours, data)):
        raise InputError("An export folder holds its cores, model, prior and data. Give it alone.")
    if export is not None:
        spec = manifest.read(Path(export))
        paths = _files(Path(export, DRAWS_FOLDER) if csv is None else csv)
    elif cores is not None and csv is not None:
        chosen, paths = variant(model or "smoothed_svsd"), _files(csv)
        if neighbours is None and chosen.neighbours is None and chosen.takes_neighbours:
            neighbours = _neighbours_in(data, paths[0])
        spec = specify(cores, chosen, prior or "reference", neighbours, exact_to=MAX_EXACT_SITES)
    else:
        raise InputError("Give an export folder, or CSV files and the cores that they are of.")

    configs = [read_stan_config(path) for path in paths]
    if export is not None:
        inputs = own_files(Path(export))
    else:
        inputs = [file for pair in zip(configs, paths, strict=True) for file in _data_files(*pair)]
    check_outputs([out], [*paths, *inputs, data, *spec.cores.files, spec.model.stan_file])
    chains = _read_chains(spec, paths)
    digits = [_digits(config, path) for config, path in zip(configs, paths, strict=True)]
    attrs = _attrs(configs, min(digits))
    if export is not None:
        _check_export(spec, Path(export), paths, chains, digits)
        attrs["stan_code"] = Path(export, "model.stan").read_text("utf-8")
    elif isinstance(data, Mapping):
        evidence.check_data(spec, data, "the given dict")
    else:
        files = [Path(data)] if data is not None else map(_data_file, configs, paths)
        for file in dict.fromkeys(files):
            evidence.check_data(spec, evidence.read_data(file), file)

    for chain, written in zip(chains, digits, strict=True):
        _restore_rates(spec, chain, written)
    result = assemble(spec, chains, attrs)
    _check_likelihood(result, min(digits))
    if out is not None:
        result.save(out)
    if not result.verdict.trusted:
        warn("The fit has not converged. Its verdict says what cannot be trusted.")
    if result.verdict.unexplained_cores:
        warn(f"This fit is not sound: {result.verdict.caveat}. Its verdict says what to do.")
    return result


def _files(csv: PathLike | Iterable[PathLike]) -> list[Path]:
    given = [Path(csv)] if isinstance(csv, str | os.PathLike) else [Path(name) for name in csv]
    if absent := [path for path in given if not path.exists()]:
        raise InputError(f"There is no {absent[0]}. Run the chains first, or name their CSV files.")
    paths = [p for path in given for p in (sorted(path.glob("*.csv")) if path.is_dir() else [path])]
    if not paths:
        where = ", ".join(map(str, given)) or "the list"
        raise InputError(f"There is no CSV file in {where}. Give one for each chain.")
    return paths


def _neighbours_in(data: PathLike | Mapping[str, Any] | None, csv: Path) -> int | None:
    """None for exact data, and for data that cannot be read, which is refused in its turn."""
    try:
        if not isinstance(data, Mapping):
            data = evidence.read_data(
                Path(data) if data else _data_file(read_stan_config(csv), csv)
            )
    except InputError:
        return None
    return data.get("n_neighbours") or None


def _read_chains(spec: Specification, paths: list[Path]) -> list[dict[str, Floats]]:
    chains: list[dict[str, Floats]] = []
    for path in paths:
        chain = read_stan_csv(path)
        evidence.check_variables(spec, chain, path)
        if not len(chain["lp__"]):
            raise InputError(f"{path} has no draws after its warm-up. Sample again.")
        for other, earlier in zip(paths, chains, strict=False):
            if {k: v.shape for k, v in chain.items()} != {k: v.shape for k, v in earlier.items()}:
                raise InputError(
                    f"{path} and {other} differ in their variables or their number of draws. Give "
                    "the chains of one run."
                )
            # Copies agree perfectly, which would pass for convergence.
            if np.array_equal(chain["tau"], earlier["tau"]):
                raise InputError(
                    f"{path} and {other} hold the same draws. Give each chain once, and run each "
                    "with its own id or seed."
                )
        chains.append(chain)
    return chains


def _digits(config: dict[str, str], path: Path) -> int:
    stated = config.get("sig_figs", "-1")
    digits = int(stated) if stated.isdigit() else _FEWEST_DIGITS
    if digits < _FEWEST_DIGITS:
        raise InputError(
            f"{path} has {digits} significant digits, too few to rebuild the curves. Sample again "
            f"with sig_figs of {_FEWEST_DIGITS} or more."
        )
    return digits


def _attrs(configs: list[dict[str, str]], digits: int) -> dict[str, str | int]:
    attrs: dict[str, str | int] = {"engine": "external", "sig_figs": digits}
    for name in ("seed", "thin"):
        values = {config.get(name, "") for config in configs}
        if len(values) == 1 and (value := values.pop()).isdigit():
            attrs[name] = int(value)
    return attrs


def _data_files(config: dict[str, str], csv: Path) -> list[Path]:
    """Where the data file that a chain names may be."""
    named = Path(config.get("data_file", ""))
    return [csv.parent / named, csv.absolute().parent.parent / named, named]


def _data_file(config: dict[str, str], csv: Path) -> Path:
    places = _data_files(config, csv)
    for path in places:
        if os.path.isfile(path):
            return path
    raise InputError(
        f"{csv} was made from the data file {places[-1]}, which is not here. Only that file shows "
        "the positions and the prior that were fitted, so give it with --data (`data=` in Python)."
    )


def _check_export(
    spec: Specification,
    folder: Path,
    paths: list[Path],
    chains: list[dict[str, Floats]],
    digits: list[int],
) -> None:
    data = evidence.read_data(folder / "data.json")
    evidence.check_data(spec, data, folder / "data.json")
    if not (folder / "model.stan").is_file():
        raise InputError(f"{folder} has no model.stan. Copy the whole export folder.")
    for path, chain, written in zip(paths, chains, digits, strict=True):
        if not evidence.follows_preconditioner(chain, data, written):
            raise InputError(
                f"{path} was not sampled from {folder / 'data.json'}. Give the export that it came "
                "from, or the cores and its data file in place of an export."
            )


def _restore_rates(spec: Specification, chain: dict[str, Floats], digits: int) -> None:
    """Give log k in theta the precision of k.

    k = A exp(−E/RT) magnifies the rounding of log E tenfold, which at six digits is enough to
    upset the log likelihood. The change is no larger than that rounding can explain.
    """
    theta, cooling = chain["theta"], spec.cooling(spec.sites["temperature_c"])
    log_k, log_e = theta[..., physics.LOG_K], theta[..., physics.LOG_E]
    shift = np.exp(log_e) * cooling[:, None] / physics.GAS_CONSTANT
    slack = evidence.rounding(log_k, digits) + np.abs(shift) * evidence.rounding(log_e, digits)
    with np.errstate(divide="ignore"):
        log_k += np.clip(np.log(chain["k"]) + shift - log_k, -slack, slack)


def _check_likelihood(fit: Fit, digits: int) -> None:
    # Of all totals that round to the written one, keep the nearest to ours. That spares every
    # later `check_reproducible` a rounding that it knows nothing of.
    parts = likelihood.pointwise(fit.spec, fit.posterior.isel(draw=[-1]))
    ours = sum(values.sum(axis=1) for _, values in parts)
    written = fit.sample_stats["total_log_likelihood"].data[:, -1]
    slack = evidence.rounding(written, digits)
    written += np.clip(np.nan_to_num(ours - written), -slack, slack)
    try:
        fit.check_reproducible()
    except InputError as error:
        if not fit.spec.model.shipped:
            warn(str(error))  # as with `fit`, such draws can still be summarised
            return
        raise InputError(
            f"The log likelihood in the CSV files differs by {np.abs(ours - written).max():.3g} "
            "from that of these cores, which rounding cannot explain. They were made from other "
            "measurements or by a changed program. Give the cores and the model that were fitted."
        ) from error
