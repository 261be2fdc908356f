import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from eegtl.evaluation.tables import read_table
from eegtl.training.workspace import Workspace
from tests.support import make_pipeline, simulated

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "scoreboard.py"))
main = SCRIPT["main"]


def test_it_runs_a_set_and_rewrites_only_the_table(tmp_path):
    folder, page = tmp_path / "my sets" / "unicorn_p300", tmp_path / "page.md"
    folder.mkdir(parents=True)
    settings = "{paradigm: p300, pattern: 'S{subject}.npz', band: null, window: null}"
    (folder / "dataset.yaml").write_text(settings)
    for trials in simulated("p300")[:2]:
        y = np.array(trials.info.classes)[trials.y]
        np.savez(folder / f"S{trials.subject}.npz", X=trials.X, y=y, sfreq=trials.info.sfreq)
    page.write_text("above\n<!-- scoreboard -->\nstale\n<!-- /scoreboard -->\nbelow\n")
    words = [str(folder.parent), "jobs=1", "--out", str(tmp_path / "out"), "--page", str(page)]
    main([*words, "--sets", "unicorn_p300"])

    above, _, _, _, row, _, below = page.read_text().splitlines()
    results = read_table(tmp_path / "out" / "unicorn_p300-cross_subject" / "results.csv")
    means = 100 * results.groupby("pipeline")["score"].mean()
    gain = means["recommended"] - means[["lda", "xdawn_tangent"]].max()
    assert (above, below) == ("above", "below")
    assert f"| `recommended` | {means['recommended']:.1f} | {gain:+.1f} [" in row

    page.write_text("no markers")
    with pytest.raises(SystemExit, match="needs the lines"):
        main([*words, "--sets"])
    assert page.read_text() == "no markers"


def test_stress_shows_what_the_safeguards_prevent():
    *sources, target = simulated(n_trials=96)
    changes = {}
    for on in ("true", "false"):
        settings = [f"pipeline.ea_spectrogram.{key}={on}" for key in ("damp", "guard")]
        method = make_pipeline("ea_spectrogram", "mi", *settings).method
        method.fit(sources, Workspace())
        found = pd.DataFrame(SCRIPT["stress_scores"](method, target, 24, {}))
        changes[on] = found.groupby(0)[1].mean()
    assert changes["true"]["1 mV"] == 0
    assert changes["false"]["1 mV"] < -0.1
    assert changes["true"]["One class"] > changes["false"]["One class"] + 0.05
