"""`predict` and `live` load only what a decoder needs."""

import json
import subprocess
import sys

import numpy as np

import eegtl
from eegtl import startup
from eegtl.cli.main import main
from eegtl.data.load import load_recording
from eegtl.evaluation.tables import read_table
from eegtl.networks.fast import FAST_PATHS
from tests.support import simulated

SPARED = {"braindecode", "hydra", "lightning", "llvmlite", "moabb", "numba", "omegaconf", "skorch"}
# After both commands, every listed model must load alone, and then braindecode as a whole.
PROGRAM = """
import json, sys
from eegtl import startup
from eegtl.cli.main import main

decoder, file, out = sys.argv[1:]
statuses = [main(["predict", decoder, file, "--out", out])]
statuses.append(main(["live", decoder, "--eeg", "absent", "--every", "1", "--wait", "0.1"]))
loaded = sorted({name.partition(".")[0] for name in sys.modules})
with startup.decoding_only():
    alone = [startup.model_class_alone(name).__name__ for name in startup._MODEL_MODULES]
from braindecode.models.util import models_dict
print(json.dumps([statuses, loaded, alone, list(models_dict)]))
"""


def test_decoding_spares_the_heavy_libraries_and_answers_the_same(tmp_path):
    fit = ["experiment=fit", "pipelines=[ea_online]", "trainer.max_steps=2", "data.n_subjects=2"]
    assert main(["train", *fit, f"out={tmp_path}"]) == 0
    trials = simulated("mi", n_subjects=3, n_trials=48, causal=True)[-1]
    np.savez(
        tmp_path / "new.npz", X=trials.X, sfreq=trials.info.sfreq, ch_names=trials.info.ch_names
    )

    paths = [tmp_path / name for name in ("decoder", "new.npz", "p.csv")]
    done = subprocess.run([sys.executable, "-c", PROGRAM, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    statuses, loaded, alone, every_model = json.loads(done.stdout.splitlines()[-1])
    assert statuses == [0, 1]
    assert "absent" in done.stderr
    assert "torch" in loaded
    assert not SPARED & set(loaded)
    assert set(alone) == set(FAST_PATHS) < set(every_model)

    decoder = eegtl.load(tmp_path / "decoder")
    from_file = load_recording(paths[1], decoder.info)
    expected = decoder.calibrate(from_file[:24]).predict_proba(from_file[24:])
    np.testing.assert_allclose(read_table(paths[2]).filter(like="p_"), expected, atol=1e-5)
    assert not startup.only_decodes()
