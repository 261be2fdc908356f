import subprocess
import sys
import textwrap

import numpy as np
import pytest

import eegtl
from eegtl.api.build import build_pipelines, complete, single_pipeline
from eegtl.api.compose import configuration
from eegtl.api.configs import options
from eegtl.api.overrides import Labels, prepare_overrides
from eegtl.cli.main import main
from eegtl.errors import describe
from eegtl.evaluation.tables import read_table
from tests.support import TINY, make_pipeline, simulated


def train(out, *settings):
    assert main(["train", *TINY, f"out={out}", *settings]) == 0
    return read_table(out / "results.csv")


def test_the_main_job_ends_with_a_table_and_repeats_exactly(tmp_path, capsys):
    out = tmp_path / "it's [a] ${run} é"
    results = train(out, "experiment=loso_ea")
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("simulated", "gain over none", "ea_online", str(out)))
    assert results.groupby("pipeline", sort=False)["target_access"].first().to_dict() == {
        "none": "none",
        "ea_offline": "all_unlabelled",
        "ea_online": "calibration_unlabelled",
    }
    assert set(results["n_test"]) == {16}
    assert len(list(out.glob("models/*/model.json"))) == 2 * 3
    assert (out / "report.html").exists()
    train(tmp_path / "again", "experiment=loso_ea")
    for name in ("results.csv", "predictions.csv"):
        assert (tmp_path / "again" / name).read_bytes() == (out / name).read_bytes()


@pytest.mark.parametrize("experiment", options("experiment"))
@pytest.mark.parametrize("paradigm", ["mi", "p300", "ssvep"])
def test_every_experiment_builds(experiment, paradigm):
    cfg = configuration([f"experiment={experiment}"])
    complete(cfg, paradigm=cfg.get("paradigm", {}).get("name", paradigm), simulated=True)
    assert [pipeline.name for pipeline in build_pipelines(cfg)] == list(cfg.pipelines)


def test_the_default_budgets_are_the_papers():
    cfg = configuration(["model=deep", "pipelines=[ea_online,vote3]"])
    assert "the paper's" in complete(cfg, paradigm="mi", simulated=False)
    shared, individual = (pipeline.method.recipe for pipeline in build_pipelines(cfg))
    assert (shared.training.max_epochs, shared.training.patience) == (1000, 250)
    assert (shared.training.learning_rate, shared.options["drop_prob"]) == (1e-3, 0.25)
    assert (individual.training.learning_rate, individual.options["drop_prob"]) == (7.25e-4, 0.35)


def test_settings_inside_an_interpolation_can_be_changed():
    recipe = make_pipeline("none", "mi", "pipeline.none.recipe.options.F1=4").method.recipe
    assert recipe.options == {"drop_prob": 0.25, "F1": 4}


def test_simulated_data_raises_the_rate_unless_one_is_set():
    recipes = [
        make_pipeline("none", "mi", *s).method.recipe for s in ([], ["model.learning_rate=0.2"])
    ]
    assert [recipe.training.learning_rate for recipe in recipes] == [0.01, 0.2]


def test_a_changed_model_outdates_the_baseline_too(tmp_path):
    train(tmp_path, "pipelines=[none]", "targets=[1]")
    results = train(tmp_path, "pipelines=[ea_online]", "targets=[1]", "model.options.drop_prob=0.6")
    assert results["pipeline"].tolist() == ["ea_online"]


def test_the_targets_under_another_name_are_no_sources(tmp_path, capsys):
    settings = ["data@source_data=simulated", "source_data.n_trials=40", "source_data.name=other"]
    assert main(["train", *TINY, *settings, f"out={tmp_path}"]) == 1
    assert "hold the same signal" in capsys.readouterr().err
    assert len(train(tmp_path, *settings, "source_data.seed=1", "pipelines=[tangent]")) == 3


def test_a_path_alone_means_files_even_with_sources_from_elsewhere():
    words = prepare_overrides(["data.path=mine", "data@source_data=simulated"])
    assert words[0] == "data=files"
    assert "data=files" not in prepare_overrides(["data=rsvp", *words[1:]])


def test_a_second_fit_keeps_a_different_earlier_decoder(tmp_path):
    for name in ("tangent", "tangent", "ea_tangent"):
        assert main(["train", *TINY, "experiment=fit", f"pipeline={name}", f"out={tmp_path}"]) == 0
    (earlier,) = tmp_path.glob("superseded/*")
    assert (eegtl.load(earlier).pipeline, eegtl.load(tmp_path).pipeline) == (
        "tangent",
        "ea_tangent",
    )


def test_a_preset_may_be_named_by_a_number():
    assert configuration(["galia=2022"]).galia.n_components == 4


def test_one_pipeline_can_be_changed_key_by_key():
    method = make_pipeline(
        "ea_online", "mi", "pipeline.ea_online.recipe.training.patience=3"
    ).method
    assert (method.recipe.training.patience, method.recipe.training.max_epochs) == (3, 1)


@pytest.mark.parametrize(
    ("settings", "model"),
    [(["model=SCCNet"], "SCCNet"), (["paradigm=p300", "data.n_trials=120"], "eegnet")],
)
def test_other_models_and_paradigms(tmp_path, settings, model):
    results = train(tmp_path, "pipelines=[ea_online]", "targets=[1]", *settings)
    assert results["model"].tolist() == [model]
    headline = "accuracy" if model == "SCCNet" else "balanced_accuracy"
    assert results["score"].equals(results[headline])


def test_transferability_has_a_row_per_pair(tmp_path):
    results = train(tmp_path, "experiment=transferability")
    assert len(results) == 2 * 3 * 2
    assert (results["source"] != results["subject"]).all()
    assert not (tmp_path / "predictions.csv").exists()


def test_a_users_method_needs_one_module_and_one_file(tmp_path, monkeypatch):
    (tmp_path / "guessing.py").write_text(
        textwrap.dedent("""
        import numpy as np, eegtl

        class Guess(eegtl.Method):
            target_access = eegtl.Access.NONE
            def fit(self, sources, workspace):
                assert sources[0].subject != "2", "no subject 1"
            def predict_proba(self, trials):
                return np.full((len(trials), 2), 0.5)
        """)
    )
    (tmp_path / "conf" / "pipeline").mkdir(parents=True)
    (tmp_path / "conf" / "pipeline" / "guess.yaml").write_text("_target_: guessing.Guess")
    monkeypatch.syspath_prepend(tmp_path)
    out, conf = tmp_path / "out", str(tmp_path / "conf")
    status = main(["train", *TINY, f"out={out}", "pipelines=[guess]", "--config-dir", conf])
    assert status == 1
    assert read_table(out / "results.csv")["subject"].tolist() == ["2", "3"]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("experiment=loso_eaa", "Did you mean 'loso_ea'"),
        ("model=egnet", "Did you mean 'eegnet'"),
        ("model=EEGNett", "Did you mean 'EEGNet'"),
        ("pipelines=[ea_onlin]", "Did you mean 'ea_online'"),
        ("trainer.max_epoch=3", "Did you mean 'trainer.max_epochs'"),
        ("callibration=3", "Did you mean 'calibration'"),
        ("pipeline.none.blok=3", "Did you mean 'block'"),
        ("trainer.max_epochs=0", "trainer.max_epochs must be a whole number"),
        ("calibration=40", "needs 41 trials"),
        ("calibration=0", "at least one calibration trial"),
        ("data.subjects=[1]", "Only subject 1"),
        ("data.band=[8,90]", "Nyquist"),
        ("pipeline.ea_online.forgetting=abc", "forgetting must be a number"),
        ("paradigm.blok=3", "Did you mean 'block'"),
        ("data@source_data=simulated", "Subject 1 of simulated_mi is in both"),
        ("seed=0,1", "multirun"),
        ("targets=[1", "Cannot read the setting"),
    ],
)
def test_mistakes_end_in_one_message_before_any_training(tmp_path, capsys, setting, message):
    assert main(["train", *TINY, f"out={tmp_path / 'out'}", setting]) == 1
    error = capsys.readouterr().err
    assert message in error
    assert error.count("Error") == 1
    assert "Traceback" not in error
    assert not (tmp_path / "out").exists()


def test_a_torchaudio_that_does_not_match_is_explained():
    source = compile("raise OSError('libc10_cuda.so')", "/env/torchaudio/__init__.py", "exec")
    with pytest.raises(OSError, match="libc10") as caught:
        exec(source)
    assert "does not match the installed torch" in describe(caught.value)


def test_one_call_runs_an_experiment_on_arrays(tmp_path):
    data = [
        eegtl.Trials.from_arrays(
            np.array(t.X), np.array(["l", "r"])[t.y], sfreq=t.info.sfreq, subject=t.subject
        )
        for t in simulated(n_trials=96)
    ]
    results = eegtl.run(data, out=tmp_path, overrides=["pipelines=[tangent,ea_tangent]", "jobs=1"])
    score = results.groupby("pipeline")["score"].mean()
    assert score["ea_tangent"] > max(score["tangent"], 0.7)
    with pytest.raises(eegtl.EegtlError, match="does not apply"):
        eegtl.run(data, out=tmp_path, overrides="data.band=[8,12]")


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "eegtl", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "predict" in done.stdout
    assert not {"numpy", "hydra"} & {line.split()[-1] for line in done.stderr.splitlines()}


def test_a_p300_experiment_refuses_a_folder_of_another_paradigm(tmp_path, capsys):
    X = np.random.default_rng(0).normal(0, 10, (2, 20, 3, 64))
    for subject in (0, 1):
        np.savez(tmp_path / f"s{subject}.npz", X=X[subject], y=np.arange(20) % 2, sfreq=64)
    (tmp_path / "dataset.yaml").write_text("paradigm: mi\npattern: s{subject}.npz")
    settings = ["experiment=p300_drbm", "pipeline=lda", "data=files", f"data.path={tmp_path}"]
    settings += ["jobs=1", f"out={tmp_path / 'run'}"]
    assert main(["train", *settings]) == 1
    assert "needs p300, but the data's paradigm is mi" in capsys.readouterr().err
    (tmp_path / "dataset.yaml").write_text("pattern: s{subject}.npz")
    assert main(["train", *settings]) == 0


@pytest.mark.parametrize(
    ("settings", "rate"),
    [([], 4e-3), (["model=shallow"], 8.25e-4), (["trainer.learning_rate=0.1"], 0.1)],
)
def test_the_quick_preset_counts_steps_and_raises_only_eegnets_rate(settings, rate):
    pipeline = single_pipeline("ea_online", ["trainer=quick", *settings], paradigm="mi")
    training = pipeline.method.recipe.training
    assert (training.max_steps, training.learning_rate) == (1200, rate)


def test_a_path_alone_means_a_folder_of_recordings(tmp_path):
    assert configuration(["data.path=mine"]).data.source == "files"
    assert configuration({"data.path": tmp_path}).data.source == "files"
    assert configuration(["data=bi2013a"], {"data.path": tmp_path}).data.source == "moabb"
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "ours.yaml").write_text("defaults:\n  - override /data: bi2013a\n")
    words = prepare_overrides(["experiment=ours", "data.path=mine"], folders=[tmp_path])
    assert "data=files" not in words


def test_long_lists_of_sources_get_short_labels_that_still_differ():
    lists = [f"[/{disk}/{'public/' * 9}physionet]" for disk in "ab"]
    first, second = (Labels.of({"extra_sources": each}).pipeline for each in lists)
    assert first != second
    assert "physionet" in first
    assert len(first) < 60


def test_a_rate_set_for_the_model_wins_over_the_quick_presets():
    def rate(*overrides):
        method = make_pipeline("none", "mi", "trainer=quick", *overrides).method
        return method.recipe.training.learning_rate

    assert (rate(), rate("model.learning_rate=0.0002")) == (0.004, 0.0002)
