"""Chains that hang or die, played by shell scripts. test_real_cmdstan.py has real ones."""

import logging
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import cmdstanpy
import psutil
import pytest
from stand_ins import AWKWARD, assert_gone, built_cmdstan, python, script, wait_for_pids, wait_until

from snowstan.base.errors import InputError, SamplingError, ToolchainError
from snowstan.sampler import chains as chains_module
from snowstan.sampler.chains import Chain, run_chains
from snowstan.toolchain.compile import Executable

HANG = "echo $$ >> ../../pids; exec sleep 100"
CSV = """for word; do case $word in file=*) csv=${word#file=};; esac; done
echo '{"model_name": "m", "stan_major_version": "2", "stan_minor_version": "39",
"stan_patch_version": "0", "method": {"value": "sample", "sample": {"algorithm": "hmc",
"num_samples": 1, "num_warmup": 0, "max_depth": 10}}}' > "${csv%.csv}_config.json"
printf '# method = sample
# num_samples = 1
# num_warmup = 0
# thin = 1
# algorithm = hmc
# max_depth = 10
# metric = diag_e
lp__,x
# Adaptation terminated
# Step size = 1
# Diagonal elements of inverse mass matrix:
# 3
0,%s
#\x20
#  Elapsed Time: 0 seconds (Warm-up)
#\x20
' "${1#id=}" > "$csv\""""


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("SNOWSTAN_CACHE", str(tmp_path / AWKWARD / "cache"))
    script(tmp_path / AWKWARD / "data.json", "{}")
    return tmp_path / AWKWARD


def run(root, text, count=2, adapt="all", **options):
    model = Executable(script(root / "model", f"#!/bin/sh\n{text}\n"), "stan", "2.39.0")
    chains = [Chain(id, seed=1, draws=1, adapt=adapt) for id in range(1, count + 1)]
    return run_chains(model, root / "data.json", chains, root / "run", **options)


def test_no_more_than_parallel_chains_run_and_outputs_keep_their_order(root):
    text = f"""echo + >> ../../events
[ $1 = id=1 ] && until [ $(grep -c + ../../events) = 4 ]; do sleep 0.01; done
sleep 0.05; echo - >> ../../events; {CSV}"""
    outputs = run(root, text, count=4, parallel=2)
    assert [output.draws["x"].item() for output in outputs] == [1, 2, 3, 4]
    events = (root / "events").read_text().split()
    assert max(events[:n].count("+") - events[:n].count("-") for n in range(9)) == 2


@pytest.mark.parametrize(
    ("death", "cause"),
    [
        ("exit 70", "status 70"),
        ("kill -s KILL $$", "signal 9 .*memory"),
        ("kill -s TERM $$", "signal 15"),
        ("exit 255", "status 255"),
        ("exit 0", "output is incomplete"),
    ],
)
def test_a_dying_chain_stops_the_others_and_leaves_a_log(root, death, cause):
    text = f"""[ $1 = id=2 ] || {{ {HANG}; }}
until [ -s ../../pids ]; do sleep 0.01; done
echo 'Exception: tau is nan' >&2; {death}"""
    with pytest.raises(SamplingError, match=f"(?s)Chain 2 died.*{cause}.*tau is nan") as caught:
        run(root, text, count=3, parallel=2)
    assert_gone([int(pid) for pid in (root / "pids").read_text().split()])
    shutil.rmtree(root / "run")
    assert "tau is nan" in Path(str(caught.value).partition("The log is ")[2]).read_text()


def test_a_chain_whose_tether_is_killed_while_it_runs_is_stopped(root):
    pids = []

    def kill_the_tether(_):
        tether = psutil.Process(int((root / "pids").read_text())).parent()
        wait_until(lambda: len(tether.children()) == 2)  # the chain and its watcher
        pids.extend(child.pid for child in tether.children())
        tether.kill()

    text = "echo $$ >> ../../pids; echo 'Iteration: 2 / 9'; exec sleep 100"
    with pytest.raises(SamplingError, match="signal 9"):
        run(root, text, count=1, on_progress=kill_the_tether)
    assert_gone(pids)


def test_a_changed_metric_is_noticed(root):
    with pytest.raises(SamplingError, match="changed the metric"):
        run(root, CSV, adapt="step")


def test_a_cmdstan_that_cmdstanpy_refuses_is_named_with_the_remedy(root, monkeypatch):
    refusal = Mock(side_effect=RuntimeError("requires CmdStan 2.37 or higher"))
    monkeypatch.setattr(cmdstanpy.CmdStanModel, "__init__", refusal)
    with pytest.raises(ToolchainError, match=r"cannot run CmdStan 2\.39.*cmdstanpy<2"):
        run(root, CSV)


def test_a_program_that_cannot_start(root):
    with pytest.raises(SamplingError, match="could not be started"):
        gone = Executable(root / "gone", "stan", "2.39.0")
        run_chains(gone, root / "data.json", [Chain(1, 1, 1)], root)


def test_cmdstanpy_runs_each_chain_quietly_and_is_left_as_found(root, monkeypatch, caplog, capfd):
    sample, ids = cmdstanpy.CmdStanModel.sample, []

    def counted(*args, **options):
        ids.extend(options["chain_ids"])
        return sample(*args, **options)

    monkeypatch.setattr(cmdstanpy.CmdStanModel, "sample", counted)
    monkeypatch.setenv("STAN_NUM_THREADS", "3")
    before = dict(os.environ)
    with caplog.at_level("DEBUG", "cmdstanpy"):
        run(root, CSV)
    assert sorted(ids) == [1, 2] and dict(os.environ) == before
    assert not caplog.records and capfd.readouterr() == ("", "")
    assert not logging.getLogger("cmdstanpy").filters


def test_an_old_cmdstan_that_is_not_in_use_costs_no_digits(root, monkeypatch):
    monkeypatch.setenv("CMDSTAN", str(built_cmdstan(root / "old", "2.24.0")))
    run(root, f'echo "$*" > ../../words; {CSV}', count=1)
    assert " output sig_figs=9 " in (root / "words").read_text()


def test_progress_is_heard_while_a_chain_runs(root):
    steps = []

    def hear(count):
        steps.append(count)
        (root / "heard").touch()

    text = f"echo 'Iteration: 4 / 9'; until [ -e ../../heard ]; do sleep 0.01; done; {CSV}"
    model = Executable(script(root / "model", f"#!/bin/sh\n{text}\n"), "stan", "2.39.0")
    run_chains(model, root / "data.json", [Chain(1, 1, 1, 8)], root / "run", on_progress=hear)
    assert steps == [3, 6]


def test_a_chain_that_starts_after_python_has_gone_ends_at_once(root):
    os.mkfifo(root / "lifeline")
    script(root / "settings", "program=./model lifeline=lifeline sig_figs=9")
    script(root / "model", "#!/bin/sh\nexec sleep 100\n")
    command = [chains_module._TETHER, "output", f"file={root}/draws.csv"]
    assert subprocess.run(command, timeout=30).returncode == 128 + signal.SIGKILL


def test_an_error_in_the_progress_callback_stops_the_chains(root):
    text = "echo $$ >> ../../pids; echo 'Iteration: 2 / 9'; exec sleep 100"
    with pytest.raises(ZeroDivisionError):
        run(root, text, count=1, on_progress=lambda count: count / 0)
    assert_gone([int((root / "pids").read_text())])


def test_an_old_interrupt_in_a_notebook_stops_nothing(root, monkeypatch):
    monkeypatch.setattr(sys, "ps1", "In : ", raising=False)
    monkeypatch.setattr(sys, "last_value", KeyboardInterrupt(), raising=False)
    with ThreadPoolExecutor() as pool:
        assert pool.submit(run, root, CSV).exception() is None


def test_a_worker_thread_leaves_sigint_to_the_main_thread_while_it_runs_chains(root):
    blocked = []

    def look(*_):
        blocked.append(signal.SIGINT in signal.pthread_sigmask(signal.SIG_BLOCK, ()))

    with ThreadPoolExecutor(1) as pool:
        pool.submit(run, root, CSV, count=1, on_progress=look).result()
        pool.submit(look).result()
    run(root, CSV, count=1, on_progress=look)
    assert blocked == [True, False, False]


def test_chains_run_in_a_dask_worker_process(root):
    distributed = pytest.importorskip("distributed")
    model = Executable(script(root / "model", f"#!/bin/sh\n{CSV}\n"), "stan", "2.39.0")
    with distributed.Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client:
        future = client.submit(run_chains, model, root / "data.json", [Chain(7, 1, 1)], root)
        (output,) = future.result()
    assert output.draws["x"].tolist() == [7]


CALLERS = {
    "main thread": "work()",
    "thread": "thread = threading.Thread(target=work); thread.start(); time.sleep(100)",
    "pool": "with ThreadPoolExecutor() as pool: pool.submit(work).result()",
    "queue": """
with ThreadPoolExecutor(1) as pool: [task.result() for task in [pool.submit(work) for _ in "abc"]]
""",
    "forked": """
threading.Thread(target=work, daemon=True).start()
while not (root / "pids").exists() or len((root / "pids").read_text().split()) < 2: time.sleep(0.01)
if os.fork() == 0: os.read(0, 1); os._exit(0)
with open(root / "pids", "a") as pids: print(os.getpid(), file=pids)
time.sleep(100)
""",
}


@pytest.mark.parametrize(
    ("caller", "how"),
    [
        *(("main thread", how) for how in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL)),
        ("thread", signal.SIGINT),
        ("pool", signal.SIGINT),
        ("pool", signal.SIGTERM),
        ("queue", signal.SIGINT),
        ("forked", signal.SIGKILL),
    ],
)
def test_a_signal_to_python_alone_leaves_no_chain(root, caller, how):
    script(root / "model", f"#!/bin/sh\n{HANG}\n")
    code = f"""
import os, pathlib, threading, time
from concurrent.futures import ThreadPoolExecutor
from snowstan.sampler.chains import Chain, Executable, run_chains
root = pathlib.Path({str(root)!r})
def work():
    model = Executable(root / "model", "stan", "2.39.0")
    chains = [Chain(1, 1, 1), Chain(2, 1, 1)]
    run_chains(model, root / "data.json", chains, root / "run", parallel=2)
{CALLERS[caller]}
"""
    with python(code, stdin=-1) as process:
        try:
            pids = wait_for_pids(root / "pids", 3 if caller == "forked" else 2)
            process.send_signal(how)
            assert_gone(pids)
            assert process.wait(30) == -how
        finally:
            process.kill()


@pytest.mark.parametrize(
    "settings", [{"adapt": "metric"}, {"seed": -1}, {"gradients": True, "fixed_param": True}]
)
def test_impossible_settings_are_refused(settings):
    with pytest.raises(InputError):
        Chain(**{"id": 1, "seed": 1, "draws": 1, **settings})
