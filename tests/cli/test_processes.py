"""Runs that span processes: parallel folds, sweeps, and a kill."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from submitit.core.utils import DelayedSubmission, JobPaths
from submitit.helpers import FunctionSequence
from submitit.local.local import LOCAL_REQUEUE_RETURN_CODE, LocalJobEnvironment

from eegtl import NetworkModule
from eegtl.cli.main import main
from eegtl.evaluation.tables import read_table
from tests.support import TINY

TRAIN = [sys.executable, str(Path(__file__).parents[2] / "train.py")]


def test_a_killed_run_resumes_to_the_same_results(tmp_path, capsys):
    settings = [*TINY, "pipelines=[ea_online]", "targets=[1]", "trainer.max_epochs=60"]
    killed, calm = tmp_path / "killed", tmp_path / "calm"
    process = subprocess.Popen([*TRAIN, *settings, f"out={killed}", "trainer.checkpoint_seconds=0"])
    try:
        while not list(killed.glob("models/*/checkpoint.pt")):
            assert process.poll() is None
            time.sleep(0.005)
    finally:
        process.send_signal(signal.SIGKILL)
        process.wait()
    assert not list(killed.glob("models/*/model.json"))

    assert main(["train", *settings, f"out={killed}"]) == 0
    assert "resuming at epoch" in capsys.readouterr().err
    assert main(["train", *settings, f"out={calm}"]) == 0
    for name in ("results.csv", "predictions.csv", "curves.csv"):
        assert (killed / name).read_bytes() == (calm / name).read_bytes()


def test_results_do_not_depend_on_jobs(tmp_path):
    for jobs in (1, 2):
        settings = [*TINY, "pipelines=[ea_vote1,ea_online]", f"jobs={jobs}"]
        assert main(["train", *settings, f"out={tmp_path / str(jobs)}"]) == 0
    one, two = (read_table(tmp_path / name / "predictions.csv") for name in "12")
    np.testing.assert_allclose(one["p_left_hand"], two["p_left_hand"], atol=1e-4)


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_sweep_fills_one_run_folder(tmp_path, launcher):
    sweep = ["pipelines=[ea_tangent]", "seed=0,1", "targets=1,2", f"hydra/launcher={launcher}"]
    subprocess.run([*TRAIN, "-m", *TINY, *sweep, f"out={tmp_path}"], check=True, cwd=tmp_path)
    results = read_table(tmp_path / "results.csv")
    assert sorted(zip(results["subject"], results["seed"], strict=True)) == [
        (subject, seed) for subject in "12" for seed in (0, 1)
    ]


def test_a_sweep_names_the_settings_that_have_no_column(tmp_path):
    sweep = ["pipelines=[ea_online]", "targets=[1]", "model=eegnet,shallow", "block=12,24"]
    assert main(["train", "-m", *TINY, *sweep, f"out={tmp_path}"]) == 0
    results = read_table(tmp_path / "results.csv")
    assert set(zip(results["pipeline"], results["model"], strict=True)) == {
        (f"ea_online [block={block}]", model)
        for block in (12, 24)
        for model in ("eegnet", "shallow")
    }


def test_swept_rows_stay_apart_and_leave_when_the_data_changes(tmp_path):
    def datasets(*settings):
        assert main(["train", *TINY, "pipelines=[ea_tangent]", f"out={tmp_path}", *settings]) == 0
        results = read_table(tmp_path / "results.csv")
        return results.groupby("dataset")["pipeline"].nunique().to_dict()

    assert datasets("-m", "block=12,24") == {"simulated_mi": 2}
    assert datasets("data.seed=5") == {"simulated_mi": 1}
    assert set(datasets("-m", "experiment=loso_ea,transferability")) == {
        "simulated_mi",
        "simulated_mi [experiment=loso_ea]",
        "simulated_mi [experiment=transferability]",
    }


@pytest.mark.parametrize(("preset", "gres"), [("submitit_slurm", "null"), ("slurm_gpu", "gpu:1")])
def test_the_slurm_presets_compose(capsys, preset, gres):
    assert (
        main(["train", f"hydra/launcher={preset}", "--cfg", "hydra", "-p", "hydra.launcher"]) == 0
    )
    printed = capsys.readouterr().out
    assert "SlurmLauncher" in printed
    assert "timeout_min: 240" in printed
    assert f"gres: {gres}" in printed


@pytest.mark.skipif(sys.platform != "linux", reason="signals reach forked workers")
@pytest.mark.parametrize("jobs", [1, 2])
def test_a_preempted_job_is_queued_again_and_resumes(tmp_path, monkeypatch, capsys, jobs):
    """SLURM sends SIGTERM to all of a job's processes, and SIGUSR2 later."""
    job, start_epoch = os.getpid(), NetworkModule.on_train_epoch_start

    def preempting(self):
        start_epoch(self)
        number = {1: signal.SIGTERM, 3: signal.SIGUSR2}.get(self.current_epoch)
        if number == signal.SIGTERM:
            for process in {job, os.getpid()}:
                os.kill(process, number)
        elif number:
            with suppress(FileExistsError):
                (tmp_path / "signalled").touch(exist_ok=False)
                os.kill(job, number)
            time.sleep(60)

    settings = [*TINY, "pipelines=[ea_online]", "targets=[1,2]", "trainer.max_epochs=5"]
    command = ["train", *settings, "trainer.checkpoint_seconds=0", f"out={tmp_path / 'run'}"]
    handlers = {n: signal.getsignal(n) for n in (signal.SIGTERM, signal.SIGCONT, signal.SIGUSR2)}
    with monkeypatch.context() as patch:
        patch.setattr(NetworkModule, "on_train_epoch_start", preempting)
        patch.setattr("eegtl.evaluation.processes.can_fork", lambda: True)
        patch.setenv("SUBMITIT_EXECUTOR", "local")
        patch.setenv("SUBMITIT_LOCAL_JOB_ID", "1")
        submission = DelayedSubmission(FunctionSequence())
        submission.set_timeout(240, 5)
        LocalJobEnvironment()._handle_signals(JobPaths(tmp_path, "1"), submission)
        try:
            with pytest.raises(SystemExit) as stop:
                main([*command, f"jobs={jobs}"])
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
    assert stop.value.code == LOCAL_REQUEUE_RETURN_CODE
    assert main(command) == 0
    assert "resuming at epoch 3" in capsys.readouterr().err
    assert len(read_table(tmp_path / "run" / "results.csv")) == 2
