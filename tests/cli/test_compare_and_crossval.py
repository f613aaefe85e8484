import pandas as pd
import pytest
from canned_fits import CannedFits

import snowstan
from snowstan.cli import main

INPUT = ["measurements.csv", "--cores", "cores.csv", "--out", "out"]


@pytest.fixture
def fits(monkeypatch, tmp_path):
    snowstan.simulate(3, sites=8, measurements=200).save(tmp_path)
    monkeypatch.chdir(tmp_path)
    return CannedFits(monkeypatch)


def test_compare_writes_what_it_has_and_exits_1_after_a_failure(fits, tmp_path, capsys):
    fits.trouble = {"svsd": "fail"}
    command = ["compare", *INPUT, "--models", "svsd, smoothed_svsd", "--prior", "paper"]
    command += ["--draws", "30", "--chains", "3", "--thin", "2"]
    assert main(command) == 1
    out, err = capsys.readouterr()
    assert [line.split()[1] for line in out.splitlines()] == ["model", "smoothed_svsd", "svsd"]
    assert err.count("Chain 1 died") == 1
    assert (tmp_path / "out/comparison.png").read_bytes().startswith(b"\x89PNG")
    sampler, prior = fits.ran[0].sampler, fits.ran[0].spec.prior.name
    assert (sampler.draws, sampler.chains, sampler.thin, prior) == (30, 3, 2, "paper")
    fits.trouble = {}
    assert main(command) == 0
    assert fits.take() == ["smoothed_svsd", "svsd", "svsd"]


def test_crossval_takes_its_options(fits, tmp_path, capsys):
    assert (
        main(["crossval", *INPUT, "--folds", "2", "--block-km", "300", "--depth-edges", "7"]) == 0
    )
    assert len(capsys.readouterr().out.splitlines()) == 4
    assert set(pd.read_csv("out/crossval_by_depth.csv")["top_m"]) == {0, 7}
    assert pd.read_csv("out/crossval_folds.csv")["group"].max() < 8
    assert (tmp_path / "out/crossval.png").read_bytes().startswith(b"\x89PNG")


def test_crossval_leaves_out_single_cores_and_keeps_fits(fits, tmp_path, capsys):
    assert main(["crossval", *INPUT, "--leave-out", "cores", "--keep-fits"]) == 0
    assert "span_coverage90" in capsys.readouterr().out
    by_fold = pd.read_csv("out/crossval_by_fold.csv")
    assert list(by_fold["cores"]) == [1] * 6
    assert all((tmp_path / "out" / path).is_file() for path in by_fold["fit"])


def test_crossval_with_no_whole_model_still_ends_well(fits, capsys):
    models = ("smoothed_svsd", "herron_langway", "herron_langway_calibrated")
    fits.trouble = {f"{model} fold 2": "fail" for model in models}
    assert main(["crossval", *INPUT, "--folds", "2"]) == 1
    assert capsys.readouterr().out.count("failed") == 3


@pytest.mark.parametrize(
    "words", [["compare", "--models", ","], ["crossval", "--depth-edges", "a"]]
)
def test_bad_usage_is_one_message(fits, capsys, words):
    assert main([*words, *INPUT]) == 2
    assert capsys.readouterr().err.count("error:") == 1 and not fits.ran
