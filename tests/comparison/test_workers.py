"""Real processes: interrupts, crashes, and a Dask cluster on loopback."""

import contextlib
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import snowstan
from snowstan.toolchain.compile import compile_model

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")  # comes with Dask

pytestmark = pytest.mark.filterwarnings("ignore::snowstan.SnowstanWarning")


@pytest.fixture(scope="module", autouse=True)
def compiled():
    compile_model(snowstan.stan_file())


@pytest.fixture
def cluster():
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        yield cluster


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return found


def descendants(pid, word):
    """Those whose command, up to its third argument, has a word that ends so."""
    found = []
    for child in psutil.Process(pid).children(recursive=True):
        with contextlib.suppress(psutil.Error):
            found += [child] * any(part.endswith(word) for part in child.cmdline()[:4])
    return found


def ended(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.long
def test_dask_survives_a_lost_worker_and_matches_the_local_result(cores, cluster, tmp_path):
    (own := tmp_path / "own").mkdir()
    shutil.copy(snowstan.stan_file(), own / "body.stan")
    (own / "mine.stan").write_text("#include body.stan\n")
    # Its text is the shipped program's once it is included, so it needs no compile of its own.
    mine = snowstan.variant(name="mine", program=str(own / "mine.stan"))
    models = [mine, "smoothed_cubic1"]
    options = {"chains": 2, "draws": 30, "thin": 2, "progress": False}
    local = snowstan.compare(cores, models, out=tmp_path / "local", jobs=4, **options)

    options |= {"out": tmp_path / "dask", "scheduler": cluster.scheduler_address}
    pids = [nanny.pid for nanny in cluster.workers.values()]
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(snowstan.compare, cores, models, **options)
        busy = wait_for(lambda: [pid for pid in pids if descendants(pid, "comparison.job")])
        # From here the workers cannot see the user's files, as on another machine.
        shutil.rmtree(own)
        [job] = descendants(busy[0], "comparison.job")
        psutil.Process(busy[0]).kill()
        remote = running.result()
    assert ended(job)
    assert remote["waic"].notna().all()
    same = local.columns.drop("seconds")
    pd.testing.assert_frame_equal(remote[same], local[same], check_exact=True)
    for name in local["fit"]:
        here, there = (snowstan.load(tmp_path / run / name) for run in ("local", "dask"))
        assert here.posterior.equals(there.posterior)


def test_the_melt_model_is_cross_validated_on_dask(cluster, tmp_path):
    cores = snowstan.simulate(3, sites=6, measurements=150, model="melt_svsd").cores
    options = {"chains": 2, "draws": 20, "thin": 1, "progress": False, "keep_fits": True}
    options |= {"out": tmp_path, "scheduler": cluster.scheduler_address}
    result = snowstan.crossval(cores, "melt_svsd", folds=2, baselines=[], **options)
    [row] = result.scores.itertuples()
    assert not row.failure and row.cores == len(cores.table) and row.core_coverage90 > 0.6
    fits = [snowstan.load(tmp_path / path) for path in result.by_fold["fit"]]
    assert {fit.attrs["correlation_check"] for fit in fits} == {"passed"}
    # Each fold saw other cores, so WAIC can score them but must not rank them.
    table = snowstan.compare(fits)
    assert table["waic"].notna().all() and not table["comparable"].any()


@pytest.mark.parametrize("on_dask", [False, True])
def test_ctrl_c_leaves_nothing_running(on_dask, request, tmp_path):
    snowstan.simulate(3, sites=5, measurements=100).save(tmp_path)
    command = [sys.executable, "-m", "snowstan", "compare", "measurements.csv"]
    # Left alone, this fit would run for hours.
    command += ["--cores=cores.csv", "--models=smoothed_svsd", "--thin=100000", "--out=out"]
    if on_dask:
        command += ["--scheduler", request.getfixturevalue("cluster").scheduler_address]
    me = psutil.Process().pid
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as run:
        try:
            chains = wait_for(lambda: descendants(me, "/model"))
            [job] = descendants(me, "comparison.job")
            run.send_signal(signal.SIGINT)
            said = run.communicate(timeout=300)[1]
        finally:
            run.kill()
    assert run.returncode == 130 and "Traceback" not in said
    wait_for(lambda: all(map(ended, [job, *chains])) and not descendants(me, "/model"))
    assert not list(tmp_path.glob("out/tasks/*"))


def test_a_killed_process_is_a_failure_with_a_reason(cores, tmp_path):
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(snowstan.compare, cores, "smoothed_svsd", out=tmp_path)
        wait_for(lambda: descendants(psutil.Process().pid, "comparison.job"))[0].kill()
        with pytest.raises(snowstan.SnowstanError, match=r"svsd failed.*signal 9"):
            running.result()
