"""Writing a folder that fits a model with nothing of this package."""

import os
import tempfile
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd

from snowstan.base.csv_output import write_csv
from snowstan.base.errors import InputError
from snowstan.base.files import check_writable
from snowstan.base.resources import include_path
from snowstan.exporting import manifest
from snowstan.fits import fitting
from snowstan.model.priors import Prior
from snowstan.model.specification import Specification, specify
from snowstan.model.variants import ModelLike
from snowstan.readers.cores import Cores
from snowstan.readers.firn_cores.hazards import warn_of_melt
from snowstan.sampler import warmup
from snowstan.sampler.options import SamplerOptions
from snowstan.sampler.schedule import CHAINS, DRAWS, Schedule, thinning_for
from snowstan.sampler.stan_json import write_data
from snowstan.toolchain.source import flatten

DRAWS_FOLDER = "draws"

# What an export writes, and what its fit.R does.
_OWN = (
    *("model.stan", "data.json", "init_*.json", "metric.json", "index.csv", "fit.R"),
    *(manifest.NAME, DRAWS_FOLDER, "summary.csv"),
)
_EACH = (("site",), ("core",))


def export(
    cores: Cores,
    model: ModelLike = "smoothed_svsd",
    *,
    out: str | os.PathLike[str],
    prior: str | Prior = "reference",
    neighbours: int | None = None,
    chains: int = CHAINS,
    draws: int = DRAWS,
    thin: int | None = None,
    seed: int | None = None,
    engine: str = "auto",
    jobs: int | None = None,
    progress: bool = True,
) -> Path:
    """Run the warm-up of `fit`, and write a folder from which plain Stan or R does the rest.

    Parameters
    ----------
    cores : Cores
        From `read_cores`.
    model : str, path or Variant
        A name in `MODELS`, or the path of a Stan file. The exported program is always pure Stan.
    out : path
        The folder. It may hold other files, but none with a name that an export or its run writes.
    prior, neighbours, chains, draws, seed
        As for `fit`.
    thin : int, optional
        Iterations for each kept draw. The exported run has a fixed length, so raise this if its
        draws fall short.
    engine, jobs, progress
        As for `fit`, and for the warm-up alone.

    Returns
    -------
    pathlib.Path
        The folder. Run `Rscript fit.R` there, and then give it to `collect`.

    Raises
    ------
    InputError
        If an argument is not valid, or the folder cannot be written or holds one of those names.
    ToolchainError, SamplingError
        If the model cannot be compiled, or the warm-up fails.

    Examples
    --------
    >>> cores = snowstan.simulate(1, sites=6).cores
    >>> snowstan.export(cores, "layered_svsd", out="for_r", seed=1)  # doctest: +SKIP
    PosixPath('for_r')
    """
    options = SamplerOptions(chains, draws, thin, seed, engine, jobs, progress).seeded()
    spec, folder = specify(cores, model, prior, neighbours), Path(out)
    thin = thinning_for(thin, spec)
    program = flatten(spec.model.stan_file, "stan")
    check_writable(folder, folder=True)
    _refuse_taken(folder)
    if not spec.model.curve.melts:
        warn_of_melt(spec.cores)
    schedule = Schedule(draws * thin, spec.prior.sampler_defaults.brief)
    with fitting.warmed_up(spec, schedule, options, sampling=False) as (_, tuning, _):
        sampler = _sampler(tuning, schedule, options.fixed_seed, thin)

    # The files get their names last, so that a full disk leaves no half of an export.
    with tempfile.TemporaryDirectory(prefix=".snowstan-", dir=folder) as name:
        staged = Path(name)
        (staged / "model.stan").write_text(program, "utf-8")
        write_data(staged / "data.json", tuning.data)
        write_data(staged / "metric.json", {"inv_metric": tuning.inv_metric})
        for chain, init in enumerate(tuning.inits, start=1):
            write_data(staged / f"init_{chain}.json", init)
        write_csv(_index(spec), staged / "index.csv")
        (staged / "fit.R").write_text(_script(spec, sampler), "utf-8")
        manifest.write(staged, spec, sampler)
        _refuse_taken(folder)  # another export may have finished during the warm-up
        for file in sorted(staged.iterdir()):
            file.rename(folder / file.name)
    return folder


def own_files(folder: Path) -> list[Path]:
    """What a folder holds of an export and its run."""
    return [path for pattern in _OWN for path in sorted(folder.glob(pattern))]


def _refuse_taken(folder: Path) -> None:
    if taken := [path.name for path in own_files(folder)]:
        raise InputError(
            f"{folder} already holds {', '.join(taken)}. Export to another folder, or move that "
            "away first."
        )


def _sampler(tuning: warmup.Tuning, schedule: Schedule, seed: int, thin: int) -> dict[str, float]:
    """The settings of `fit`'s last run, under the names that cmdstanr gives them."""
    chain = tuning.chains(seed, draws=schedule.iterations)[0]
    return {
        "chains": len(tuning.inits),
        # As `fit` passes it: CmdStan 2.27 takes a signed 32-bit seed, and treats 0 as 1.
        "seed": int(seed) % 2**31 or 2**31 - 1,
        "iter_warmup": schedule.step_size_iterations,
        "iter_sampling": int(chain.draws),
        "thin": int(thin),
        "step_size": float(chain.step_size),
        "adapt_delta": chain.target_accept,
        "max_treedepth": chain.max_depth,
        "sig_figs": chain.sig_figs,
    }


def _index(spec: Specification) -> pd.DataFrame:
    campaign, names = spec.campaigns
    table = spec.cores.table
    columns = {
        "core_index": np.arange(len(table)) + 1,
        "core": table["core"].to_numpy(),
        "site_index": spec.core_site + 1,
        "site": spec.sites["site"].to_numpy()[spec.core_site],
        "campaign_index": campaign + 1,
        "campaign": np.array(names)[campaign],
        "lat": table["lat"].to_numpy(),
        "lon": table["lon"].to_numpy(),
    }
    return pd.DataFrame(columns)


def _script(spec: Specification, sampler: dict[str, float]) -> str:
    text = (include_path() / "R" / "fit.R.in").read_text("utf-8")
    # A line break in a name would end the comment that holds it.
    title = " ".join(f"{spec.model.name} with the {spec.prior.name} prior".split())
    # The script prints its summary's first rows, so those of single sites and cores come last.
    declared = sorted(spec.variables.items(), key=lambda pair: pair[1].dims[:1] in _EACH)
    reported = [name for name, each in declared if each.reported]
    further = ["critical_depth", *(name for name, each in declared if each.check == "loose")]
    lists = {"reported": _quoted(reported), "further": _quoted(further)}
    for name, value in {**sampler, **lists, "title": title}.items():
        text = text.replace(f"@{name}@", str(value))
    return text


def _quoted(names: list[str]) -> str:
    text = ", ".join(f'"{name}"' for name in names)
    return textwrap.fill(text, 100, initial_indent="  ", subsequent_indent="  ")
