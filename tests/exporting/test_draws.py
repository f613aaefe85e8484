"""Reading CSV files back: rounding passes, and nothing else that differs does."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import snowstan
from snowstan import physics
from snowstan.cli import main
from snowstan.exporting import evidence
from snowstan.fits.fitting import assemble
from snowstan.model.specification import specify
from snowstan.sampler.chains import Chain, run_chains, write_data
from snowstan.sampler.stan_csv import read_stan_csv

pytestmark = pytest.mark.filterwarnings("ignore:The fit has not converged")


@pytest.fixture(scope="module")
def sample(exported, program, tmp_path_factory):
    """Run two short chains on the export's data, and give their files."""
    init = json.loads((exported / "init_1.json").read_text())

    def run(draws=5, sig_figs=6, data=exported / "data.json"):
        settings = {"init": init, "adapt": "none", "step_size": 0.01, "max_depth": 3}
        chains = [Chain(i, 1, draws, sig_figs=sig_figs, **settings) for i in (1, 2)]
        outputs = run_chains(program, data, chains, tmp_path_factory.mktemp("chains"))
        return [output.csv for output in outputs]

    return run


@pytest.fixture(scope="module")
def files(sample):
    return sample()


def changed(cores, frame, column, by, core=0):
    table = getattr(cores, frame).copy()
    table.loc[table["core"] == cores.table["core"][core], column] += by
    return replace(cores, **{frame: table})


def test_cores_and_export_give_one_fit(files, tiny_tables, exported, tmp_path):
    tables = [str(tiny_tables[0]), "--cores", str(tiny_tables[1])]
    out = tmp_path / "fit.nc"
    assert main(["collect", *tables, "--csv", *map(str, files), "--out", str(out)]) == 0
    fit = snowstan.load(out)
    assert fit.posterior.equals(snowstan.collect(files, export=exported).posterior)
    np.testing.assert_array_equal(fit.posterior["tau"][1], read_stan_csv(files[1])["tau"])
    assert (fit.attrs["sig_figs"], fit.attrs["seed"], fit.attrs["engine"]) == (6, 1, "external")
    fit.check_reproducible()


def write_chain(path, draws):
    """A CmdStan CSV file of these variables, with its default six digits."""
    columns = {
        ".".join([name, *(str(i + 1) for i in index)]): values[(..., *index)]
        for name, values in draws.items()
        for index in np.ndindex(values.shape[1:])
    }
    table = np.column_stack(list(columns.values()))
    header = f"# method = sample\n# num_samples = {len(table)}\n# num_warmup = 0\n# thin = 1\n"
    np.savetxt(path, table, "%.6g", ",", header=header + ",".join(columns), comments="")


def test_six_digits_pass_where_they_would_upset_the_likelihood(small_fit, tmp_path):
    # The same curves under the paper's prior, where theta holds log A and rounding hurts most.
    cores, posterior = small_fit.cores, small_fit.posterior.isel(chain=0)
    draws = {name: values.to_numpy() for name, values in posterior.items()}
    cooling = -small_fit.spec.prior.inv_reference_temperature
    draws["theta"] = physics.arrhenius_shift(draws["theta"], cooling)
    draws["log_likelihood"] = small_fit.sample_stats["total_log_likelihood"][0].to_numpy()
    draws["lp__"] = draws["divergent__"] = np.zeros(len(draws["theta"]))
    prior = replace(small_fit.spec.prior, inv_reference_temperature=0.0)
    spec = specify(cores, prior=prior)
    # The check looks at each chain's last draw, so every draw gets a turn at being last.
    files = [tmp_path / f"{i}.csv" for i in range(min(40, len(draws["theta"])))]
    for i, file in enumerate(files):
        write_chain(file, {name: values[[i]] for name, values in draws.items()})
    with pytest.raises(snowstan.InputError, match="differs by"):
        assemble(spec, [read_stan_csv(file) for file in files], {}).check_reproducible()
    snowstan.collect(files, cores, prior=prior, data=spec.stan_data(), out=tmp_path / "fit.nc")
    fit = snowstan.load(tmp_path / "fit.nc")
    fit.check_reproducible()
    np.testing.assert_allclose(fit.draws("theta"), draws["theta"][: len(files)], atol=1e-3)


@pytest.mark.parametrize(
    ("frame", "column", "by", "field"),
    [
        ("table", "lat", 0.01, "distance"),
        ("table", "temperature_c", 0.1, "temperature"),
        ("table", "smb_m_we", 0.001, "smb"),
        ("measurements", "density_kg_m3", 0.1, "density"),
        ("measurements", "depth_m", 0.01, "depth"),
        ("measurements", "bottom_m", 0.01, "section_length"),
    ],
)
def test_other_cores_are_refused(files, tiny_cores, frame, column, by, field):
    with pytest.raises(snowstan.InputError, match=f"differ in.* {field}"):
        snowstan.collect(files, changed(tiny_cores, frame, column, by))


@pytest.mark.parametrize(
    "change",
    # The first core is a pit, whose likelihood hardly sees its temperature. The third is deep.
    [("measurements", "density_kg_m3", 10), ("table", "temperature_c", 5, 2)],
)
def test_the_likelihood_refuses_them_even_with_data_to_match(files, tiny_cores, change):
    cores = changed(tiny_cores, *change)
    with pytest.raises(snowstan.InputError, match="rounding cannot explain"):
        snowstan.collect(files, cores, data=snowstan.stan_data(cores))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "paper"}, "differ in.* gamma_mean"),
        ({"model": "svsd"}, "variables of smoothed_svsd.stan"),
        ({"model": "smoothed_cubic3"}, "beta has the shape"),
        ({"model": "smoothed_cubic1"}, "differ in basis"),
        ({"data": {}}, "differ in distance"),
        ({"data": __file__}, "not Stan data in JSON"),
        ({"export": "."}, "Give it alone"),
    ],
)
def test_other_settings_are_refused(files, tiny_cores, options, message):
    with pytest.raises(snowstan.InputError, match=message):
        snowstan.collect(files, tiny_cores, **options)


def test_a_lost_data_file_is_asked_for(sample, exported, tiny_cores, tmp_path):
    data = shutil.copyfile(exported / "data.json", tmp_path / "data.json")
    files = sample(data=data)
    data = data.rename(tmp_path / "moved.json")
    with pytest.raises(snowstan.InputError, match="give it with --data"):
        snowstan.collect(files, tiny_cores)
    assert snowstan.collect(files, tiny_cores, data=data).posterior.sizes["chain"] == 2


def test_draws_of_another_export_are_refused(sample, exported, tmp_path):
    # Only the positions and the preconditioner differ, and the likelihood sees neither.
    data = json.loads((exported / "data.json").read_text())
    data["distance"] = 2 * np.array(data["distance"])
    data["block_centre"][0] += 1e-3
    write_data(tmp_path / "data.json", data)
    with pytest.raises(snowstan.InputError, match="was not sampled from"):
        snowstan.collect(sample(data=tmp_path / "data.json"), export=exported)


def test_unusable_files_are_refused(sample, files, exported, tmp_path):
    cut = tmp_path / "cut.csv"
    cut.write_bytes(files[0].read_bytes()[:-2000])
    cases = {
        "hold the same draws": [files[0], shutil.copy(files[0], tmp_path / "copy.csv")],
        "their number of draws": [files[0], sample(draws=4)[1]],
        "4 significant digits": sample(sig_figs=4),
        "truncated or damaged": cut,
        "not a CmdStan CSV file": exported / "index.csv",
        "Run the chains first": None,
        "no CSV file": [],
    }
    for message, csv in cases.items():
        with pytest.raises(snowstan.InputError, match=message):
            snowstan.collect(csv, export=exported)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "has no export.json"),
        ('{"format": "snowstan exp', "is damaged"),
        ('{"format": "snowstan export", "format_version": 99}', "newer snowstan"),
    ],
)
def test_a_bad_record_is_refused(text, message, tmp_path):
    if text:
        (tmp_path / "export.json").write_text(text)
    with pytest.raises(snowstan.InputError, match=message):
        snowstan.collect(export=tmp_path)


def test_rounding_bounds_what_printing_does():
    rng = np.random.default_rng(0)
    values = rng.normal(size=5000) * 10.0 ** rng.integers(-8, 8, 5000)
    written = np.array([float(f"{value:.6g}") for value in values])
    assert 0.99 < np.max(np.abs(written - values) / evidence.rounding(written, 6)) <= 1 + 1e-6
