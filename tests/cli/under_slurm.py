"""Run a sweep of two jobs under SLURM. One is requeued in mid-training, and one runs out of time.

Usage: scripts/with-slurm python -m tests.cli.under_slurm FOLDER SETTING ...
"""

import subprocess
import sys
import time
from pathlib import Path

# A job that is this close to its limit gets submitit's signal at SLURM's next check.
NEARLY_OVER, AMPLE = "TimeLimit=2", "TimeLimit=240"


def scontrol(*words):
    subprocess.run(["scontrol", *words], check=True)


def main(folder, *settings):
    hold = f"trainer.callbacks={{_target_:tests.cli.slurm_callback.Hold,folder:'{folder}'}}"
    command = ["train", "-m", "hydra/launcher=submitit_slurm", hold, *settings]
    interrupted, deadline = set(), time.monotonic() + 600
    with subprocess.Popen([sys.executable, "-m", "eegtl", *command]) as sweep:
        while sweep.poll() is None:
            if time.monotonic() > deadline:
                sweep.kill()
            for job in {path.stem for path in Path(folder).glob("*.held")} - interrupted:
                interrupted.add(job)
                if job.endswith("_0"):
                    scontrol("requeue", job)
                else:
                    scontrol("update", f"JobId={job}", NEARLY_OVER)
            # SLURM would let a requeued job wait for two minutes.
            queue = ["squeue", "--noheader", "--array", "--states=PENDING", "--format=%i"]
            for job in interrupted & set(subprocess.check_output(queue, text=True).split()):
                subprocess.run(["scontrol", "update", f"JobId={job}", AMPLE, "StartTime=now"])
            time.sleep(1)
    return sweep.returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
