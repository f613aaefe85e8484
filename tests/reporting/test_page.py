import base64
import html
import io
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from report_pages import draw_only, small_map, words
from shaped_fits import ODD_CAMPAIGN, ODD_NAME, changed, oddly_named, shaped_fit

import snowstan
from snowstan.cli import main
from snowstan.prediction.at_cores import core_answers
from snowstan.reporting import figures, page, tables

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning"),
    pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning"),
]


# The page allows no script, so one that frames it looks in.
PROBE = """<iframe src="report.html" width="WIDTH" onload="
const page = this.contentDocument, all = (what) => [...page.querySelectorAll(what)];
document.body.textContent = JSON.stringify({
  images: all('img').map((image) => [image.naturalWidth, image.alt]),
  headings: all('h2').map((heading) => heading.textContent),
  names: all('tbody th').map((cell) => cell.textContent),
  injected: all('b, i, script').length,
  dangling: all('a').filter((link) => !page.querySelector(link.hash)).length,
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  first: page.body.innerText.trim().split('\\n')[0],
})"></iframe>"""


@pytest.fixture(scope="module")
def written(small_fit, tmp_path_factory):
    fit = oddly_named(small_fit)
    out = tmp_path_factory.mktemp("report") / "report.html"
    return snowstan.report(fit, out, mapped=small_map(fit), progress=False)


@pytest.fixture
def quick(monkeypatch):
    """Small maps, and only the figures whose titles are added to the set."""
    wanted = set()
    draw_only(monkeypatch, wanted.__contains__)
    return wanted


def test_the_page_is_whole_in_itself(written):
    text = written.read_text("utf-8")
    addresses = re.findall(r'(?:src|href)="([^"]*)"', text)
    assert all(address.startswith(("data:", "#")) for address in addresses)
    images = [address.split(",")[1] for address in addresses if address.startswith("data:image")]
    assert len(images) == 15 and len(text) < 4e6
    assert all(np.std(Image.open(io.BytesIO(base64.b64decode(each)))) > 10 for each in images)


def test_it_says_what_it_must(written, small_fit):
    text = words(written)
    assert "a larger E means a rate that is more sensitive to temperature" in text
    assert "with its smoother taken off, not a separate fit" in text
    assert "the cores' own values" in text
    assert 'Simulated <script>alert("x")</script> (1 core: <b>$x_1)' in text
    assert "No reference was given for sim-02" in text and ODD_CAMPAIGN in text
    assert "A, stage 1 1/m – " in text
    row = small_fit.summary().loc["E2"]
    assert (
        f"E, stages 2 to 4 J/mol {row['mean']:,.0f} {row['median']:,.0f} {row['sd']:,.0f}" in text
    )


def test_answers_come_first_and_the_caveat_on_e_stands_beside_e(written):
    sections = re.findall(r'<section id="([^"]*)"(.*?)</section>', written.read_text("utf-8"), re.S)
    names = [name for name, _ in sections]
    assert names[:3] == ["verdict", "curves", "air-content-and-horizons"]
    assert names[-3:] == ["parameters", "settings", "references"] and "melt" not in names
    assert [name for name, text in sections if "cannot tell E from A" in text] == ["parameters"]


def test_the_answers_are_those_of_predict_derived(small_fit):
    table = tables.answers(small_fit, core_answers(small_fit))
    found = snowstan.predict_derived(
        small_fit, small_fit.cores, [10], air_content_depth="all", progress=False
    ).squeeze()
    names = [
        "firn_air_content",
        "total_air_content",
        "depth_550",
        "age_550",
        "depth_830",
        "age_830",
    ]
    daggers = {}
    for core, _, *cells in table.rows:
        daggers[core] = [cell.endswith("†") for cell in cells]
        for name, cell, within in zip(
            names, cells, [0.006, *[0.06] * 2, 0.51, 0.06, 0.51], strict=True
        ):
            shown = [float(each) for each in re.findall(r"[\d.]+", re.sub(r",(?=\d)", "", cell))]
            expected = [found[f"{name}_{key}"].loc[core] for key in ("median", "q05", "q95")]
            np.testing.assert_allclose(shown, expected, atol=within)
    # These cores are 2.6, 53 and 120 m deep.
    assert all(daggers["sim-01"]) and not any(daggers["sim-08"])
    assert daggers["sim-04"] == [False, True, False, False, True, True]


def test_in_a_browser_as_narrow_as_a_phone(written, tmp_path):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if browser is None:
        pytest.skip("Chromium is not on PATH")
    probe = written.with_name("probe.html")
    probe.write_text(PROBE.replace("WIDTH", "380"))
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}"]
    done = subprocess.run([*command, probe.as_uri()], capture_output=True, timeout=180, check=True)
    seen = json.loads(html.unescape(re.search(r"<body>(\{.*\})", done.stdout.decode())[1]))
    assert seen["first"].startswith("Simulated data.")
    assert seen["headings"][:2] == ["This fit has converged and can be trusted.", "Curves"]
    assert len(seen["images"]) == 15
    assert all(width > 500 and len(alt) > 30 for width, alt in seen["images"])
    assert {ODD_NAME, ODD_CAMPAIGN} <= set(seen["names"])
    assert seen["injected"] == seen["dangling"] == seen["overflow"] == 0


def test_the_published_baseline_at_one_site_with_one_chain(small_fit, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "_DPI", 30)
    cores = changed(small_fit.cores.select(["sim-01"]), campaign="pit", reference="A survey")
    fit = shaped_fit(replace(cores, notes=()), "herron_langway", chains=1)
    text = words(snowstan.report(fit, tmp_path / "report.html"))
    assert "cannot be trusted" in text and "imulated" not in text and "nan" not in text.split()
    assert "E, stage 1 J/mol 10,160 10,160 – 10,160 10,160 10,160 – – – –" in text
    assert "Not drawn" not in text and "The cores lie at fewer than 5 sites" in text


def test_a_baselines_map_says_that_its_spread_is_no_error(small_fit, tmp_path, quick):
    fit = shaped_fit(small_fit.cores, "herron_langway")
    assert "no measure of its error" in words(snowstan.report(fit, tmp_path / "report.html"))


@pytest.mark.parametrize(
    ("sites", "in_line", "maps", "patterns"),
    [
        (4, False, False, False),
        (5, False, True, False),
        (15, False, True, True),
        (15, True, False, True),
    ],
)
def test_only_what_a_survey_can_support_is_drawn(
    sites, in_line, maps, patterns, tmp_path, monkeypatch
):
    cores = snowstan.simulate(2, sites=sites, measurements=20 * sites).cores
    if in_line:
        cores = changed(cores, lon=-120 + np.resize([0.1, -0.1], len(cores.table)))
    fit, titles = shaped_fit(cores, "svsd"), {}
    assert len(fit.spec.sites) == sites or in_line
    monkeypatch.setattr(page, "make_map", small_map)
    monkeypatch.setattr(figures, "render", lambda p: figures.Picture(titles.setdefault(p.title, p)))
    text = words(snowstan.report(fit, tmp_path / "report.html"))
    assert ("Firn air content and horizons" in titles) == maps == ("There are no maps" not in text)
    assert ("Maps of medians" in titles) == (maps and patterns)
    for title in "Semivariograms", "Correlations between parameters", "Activation energies E":
        assert (title in titles) == patterns == ("are left out" not in text)
    assert ("along one line" in text) == in_line
    if maps and patterns:  # The other tests' survey is too small for these.
        plans = [plan for plan in titles.values() if plan.section == "Parameters"]
        assert all(plan.draw().axes for plan in [*plans, titles["Semivariograms"]])


def test_a_layered_fit(small_fit, tmp_path, quick):
    quick |= {"Campaign biases"}
    fit = shaped_fit(small_fit.cores, "layered_svsd")
    page = snowstan.report(fit, tmp_path / "report.html")
    text = words(page)
    assert "Figure 1. Campaign biases" in text and "smoother" not in text
    assert "has a range of 2 km" in text and "range_bounds" not in text
    bias = fit.posterior["campaign_bias"].median(["chain", "draw"])
    table = tables.campaigns(fit)
    assert table.head[-2:] == ["Median τ at depth (kg/m³)", "Bias (%)"]
    for name, *_, shown in table.rows:
        assert shown == tables.number(100 * bias.sel(campaign=name).item(), 1)
    # Its made-up curves miss the cores.
    assert "climate is interpolated from the cores" in text
    assert "--resolution" in text and 'class="not converged narrow"' in page.read_text("utf-8")


def test_trust_does_not_stand_alone_where_the_residuals_fail(small_fit, tmp_path, quick):
    rows = small_fit.cores.measurements
    wavy = rows["density_kg_m3"] + 25 * np.sin(np.arange(len(rows)) / 2)
    cores = replace(small_fit.cores, measurements=rows.assign(density_kg_m3=wavy))
    fit = replace(small_fit, spec=replace(small_fit.spec, cores=cores))
    written = snowstan.report(fit, tmp_path / "report.html")
    text = words(written)
    assert "has converged, but its intervals at cores are too narrow" in text
    assert "Fit layered_svsd or melt_svsd" in text and "can be trusted" not in text
    assert "Tail ESS, on which" in text and 'class="converged narrow"' in written.read_text("utf-8")


def test_a_fit_without_measurements_is_refused(small_fit, tmp_path):
    cores = replace(small_fit.cores, measurements=small_fit.cores.measurements[:0])
    bare = replace(small_fit, spec=replace(small_fit.spec, cores=cores))
    for fit, others in (bare, []), (small_fit, [bare]):
        with pytest.raises(snowstan.InputError, match="measurements"):
            snowstan.report(fit, tmp_path / "report.html", others=others)
    assert not list(tmp_path.iterdir())


def test_every_core_is_on_one_page():
    fit = shaped_fit(snowstan.simulate(2, sites=40, measurements=500).cores, "svsd", draws=2)
    plans = figures.of_each_core(fit)
    assert [plan.title for plan in plans] == ["Cores 1 to 20", "Cores 21 to 40", "Core 41"]
    assert [name for plan in plans for name in plan.draw.args[1]] == list(fit.cores.table["core"])


def test_normal_errors_at_two_sites(small_fit, tmp_path, quick):
    quick |= {"Residuals", "Fitted curves", "Posterior predictive check"}
    fit = shaped_fit(small_fit.cores.select(["sim-01", "sim-05"]), "svsd_normal")
    text = words(snowstan.report(fit, tmp_path / "report.html"))
    assert "Figure 3." in text
    assert "Degrees of freedom" not in text and "smoother" not in text


def test_hundreds_of_cores_in_both_hemispheres(small_fit, tmp_path, quick):
    quick |= {"Error scales", "Where the cores are"}
    cores = snowstan.simulate(2, sites=200, measurements=2100).cores
    cores = changed(cores, lat=cores.table["lat"] * np.resize([1, -1], 201))
    fit = shaped_fit(cores, "svsd_factor2", chains=1, draws=3, trends=True)
    with pytest.warns(snowstan.SnowstanWarning, match="has no maps, so the climate was not used"):
        text = words(
            snowstan.report(
                fit, tmp_path / "report.html", climate=snowstan.climate_from_cores(small_fit.cores)
            )
        )
    assert "There are no maps." in text and "Figure 1. Error scales" in text
    assert "(km): process 2" in text and "log SMB): alpha on temperature" in text


def test_a_program_with_its_own_curve_gets_no_curves_of_ours(small_fit, tmp_path, quick):
    quick |= {"Residuals", "Fitted curves"}
    stats = small_fit.sample_stats.assign(total_log_likelihood=small_fit.sample_stats["lp"] * 0)
    text = words(snowstan.report(replace(small_fit, sample_stats=stats), tmp_path / "report.html"))
    assert text.count("has another mean curve") == 4 and "Figure 1" not in text


def test_the_command_takes_a_climate_and_further_fits(small_fit, small_fit_path, tmp_path, quick):
    small_fit.cores.table.to_csv(tmp_path / "points.csv", index=False)
    shaped_fit(small_fit.cores, "svsd").save(tmp_path / "svsd.nc")
    out = tmp_path / "report.html"
    given = ["--climate", tmp_path / "points.csv", "--with", tmp_path / "svsd.nc", "--out", out]
    assert main(["report", str(small_fit_path), *map(str, given)]) == 0
    assert "points.csv" in words(out) and "the cores' own values" not in words(out)
    assert "Further fits svsd (reference prior, not converged)" in words(out)


def test_a_ready_map_keeps_its_warnings_of_extrapolation(small_fit, tmp_path, quick):
    fit = shaped_fit(small_fit.cores.select(["sim-02", "sim-03", "sim-04"]), "svsd")  # to 53 m
    mapped = small_map(fit, depths=[80])
    text = words(snowstan.report(fit, tmp_path / "report.html", mapped=mapped))
    assert "The 830 kg/m³ horizon may lie below" in text and "The 550 kg/m³" not in text
    assert "Density and air content below 52.9" in text


def test_bad_input_gets_one_message(small_fit, small_fit_path, tmp_path, capsys):
    fit, out = shutil.copy(small_fit_path, tmp_path), tmp_path / "report.html"
    other = shaped_fit(small_fit.cores.select(["sim-01", "sim-05"]), "svsd")
    other.save(tmp_path / "other.nc")
    snowstan.save_map(small_map(other), tmp_path / "map.nc")
    for options, message in [
        (["--out", fit], "is an input"),
        (["--out", tmp_path / "other.nc"], "is not a web page"),
        (["--map", fit], "is not a snowstan map"),
        (["--map", __file__], "cannot be read as a map"),
        (["--map", tmp_path / "absent.nc"], "no such file"),
        (["--map", tmp_path / "map.nc"], "comes from another fit (svsd"),
        (["--with", tmp_path / "other.nc"], "lacks measurements of core sim-02"),
    ]:
        assert main(["report", fit, "--out", str(out), *map(str, options)]) == 2
        assert message in capsys.readouterr().err
    assert not out.exists() and len(snowstan.load(fit).cores.table) == 11


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0, "0"),
        (-0.012345, "−0.0123"),
        (9.996, "10.0"),
        (21400.4, "21,400"),
        (2041396, "2.04×10⁶"),
        (np.nan, "–"),
    ],
)
def test_numbers(value, text):
    assert tables.number(value) == text
