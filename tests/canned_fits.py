"""A stand-in for the process that fits a task, with scores that are known beforehand."""

import io
import json
import pickle

import numpy as np

from snowstan.comparison import batch, workers

SHIFTS = np.interp(np.arange(101), [0, 5, 25, 75, 95, 100], [-30, -25, -5, 5, 25, 30])


class CannedFits:
    """Each model's pointwise WAIC is `error` times the depth, and it predicts a held-out
    measurement `error` too high, with a 90% band 25 to each side. A new core's draws are that mean
    plus `SHIFTS`, which are alike at all depths and have the same quantiles."""

    def __init__(self, monkeypatch):
        self.ran, self.jobs, self.error, self.trouble, self.warnings = [], [], {}, {}, []
        self.stopped_because = ""
        monkeypatch.setattr(workers, "execute", self)
        monkeypatch.setattr(workers, "_POLL_SECONDS", 0.001)
        monkeypatch.setattr(batch, "get_cmdstan", lambda: None)

    def __call__(self, pickled_task, jobs, cancelled):
        task = pickle.loads(pickled_task)
        self.ran.append(task)
        self.jobs.append(jobs)
        trouble, error = self.trouble.get(task.label), self.error.get(task.spec.model.name, 1.0)
        if trouble == "interrupt":
            raise KeyboardInterrupt
        if trouble == "fail":
            return "Chain 1 died.\nIts last output"
        rows = (task.held_out or task.spec.cores).measurements
        ones, files = np.ones(len(rows)), {"fit.nc": b"a fit"} if task.keep_fit else {}
        if task.held_out is None:
            waic = error * rows["depth_m"]
            k = np.r_[0.9, 1.5, 0.1 * ones[2:]]
            values = {"waic": waic, "p_waic": ones, "loo": waic + 1, "p_loo": ones, "pareto_k": k}
        else:
            mean = rows["density_kg_m3"] + error
            values = {"mean": mean, "sd": ones, "crps": abs(error) * ones, "pit": 0.23 * ones}
            bands = {"05": -25, "25": -5, "75": 5, "95": 25}
            values |= {f"obs_q{q}": mean + shift for q, shift in bands.items()}
            values |= {"q05": mean - 2, "q95": mean + 2}
            np.save(file := io.BytesIO(), mean.to_numpy()[:, None] + SHIFTS)
            files["new_cores.npy"] = file.getvalue()
        numbers = ("max_rhat", "min_ess", "median_ess", "share_converged", "divergences")
        verdict = dict.fromkeys(numbers, 1) | {"sites": [], "text": ""}
        record = {
            "model": task.spec.model.name,
            "prior": task.spec.prior.name,
            "fold": task.fold,
            "seconds": 2.0,
            "verdict": verdict | {"status": trouble or "converged"},
            "failure": "",
            "stopped_because": self.stopped_because,
            "warnings": self.warnings,
            "parts": task.parts,
        }
        np.savez(file := io.BytesIO(), **values)
        return files | {"task.json": json.dumps(record).encode(), "values.npz": file.getvalue()}

    def take(self):
        """The labels of the tasks that have run since the last call."""
        labels, self.ran = sorted(task.label for task in self.ran), []
        return labels
