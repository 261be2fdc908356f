"""extra_sources, own_sources and like, from the command line and from Python."""

import json

import pytest

import eegtl
from eegtl.api.compose import configuration
from eegtl.api.configs import plain
from eegtl.api.datasets import load_datasets
from eegtl.cli.main import main
from eegtl.evaluation.tables import read_table
from tests.support import TINY, noise_trials

PUBLIC = "{data:simulated,name:public,seed:1,n_subjects:3,n_trials:40,n_chans:12}"
AWKWARD = "Tom's data (${x}) [2]=é"


def train(out, *words):
    return main(["train", *TINY, "pipelines=[ea_tangent]", f"out={out}", *words])


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / AWKWARD).mkdir()
    (folder / "dataset.yaml").write_text("pattern: S{subject}_raw.fif\nwindow: [0.5, 2.5]\n")
    for subject in (8, 9):
        raw = eegtl.simulated_raw(subject, n_trials=40)
        raw.save(folder / f"S{subject}_raw.fif", verbose="error")
    return folder


def test_a_sweep_keeps_its_jobs_apart_and_draws_them(tmp_path):
    sweep = ["-m", "own_sources=0,null", f"extra_sources=[],[{PUBLIC}]"]
    assert train(tmp_path, *sweep) == 0
    results = read_table(tmp_path / "results.csv")
    jobs = results.groupby(["extra_sources", "own_sources"]).size().to_dict()
    public = "simulated_public (simulated)"
    assert jobs == dict.fromkeys([("", 2), (public, 0), (public, 2)], 3)
    assert not (tmp_path / "superseded").exists()
    (figure,) = (tmp_path / "figures").glob("*own-sources.svg")
    assert "ea_tangent alone" in figure.read_text()
    (table,) = (tmp_path / "tables").glob("*own-sources.tex")
    score = results.query("own_sources == 0")["score"].mean()
    assert rf"(simulated) & {100 * score:.1f}" in table.read_text()


def test_other_sources_outdate_a_pipelines_rows_and_no_others(tmp_path):
    assert train(tmp_path, "pipelines=[tangent]") == 0
    before = json.loads((tmp_path / "run.json").read_text())["conditions"]
    assert "sources" not in json.dumps(before)
    for n in (1, 2):
        assert train(tmp_path, f"own_sources={n}", f"extra_sources=[{PUBLIC}]") == 0
    results = read_table(tmp_path / "results.csv").fillna(-1)
    assert results.groupby("pipeline")["own_sources"].agg(set).to_dict() == {
        "tangent": {-1},
        "ea_tangent": {2},
    }


@pytest.mark.parametrize(
    "protocol",
    ["protocol=cross_session data.n_sessions=2", "protocol=pairwise", "protocol=group", "folds=3"],
)
def test_every_protocol_borrows(protocol, tmp_path):
    assert train(tmp_path, *protocol.split(), "own_sources=1", f"extra_sources=[{PUBLIC}]") == 0
    results = read_table(tmp_path / "results.csv")
    assert len(results) == (12 if "pairwise" in protocol else 3)
    assert results["score"].mean() > 0.6


def test_one_person_evaluates_and_fits(folder, tmp_path):
    alone = ["data.subjects=[1]", f"extra_sources=[{folder}]"]
    assert train(tmp_path / "run", *alone) == 0
    assert read_table(tmp_path / "run" / "results.csv")["extra_sources"].tolist() == [AWKWARD]
    assert train(tmp_path / "fit", *alone, "experiment=fit") == 0
    decoder = eegtl.load(tmp_path / "fit")
    newcomer = eegtl.read_dataset(folder)[0]
    decoder.calibrate(newcomer[:24]).save(tmp_path / "again")
    answers = eegtl.load(tmp_path / "again").predict_proba(newcomer[24:])
    assert (answers == decoder.predict_proba(newcomer[24:])).all()
    assert (answers.argmax(axis=1) == newcomer.y[24:]).mean() > 0.7


def test_a_decoder_for_a_recording_decodes_it(folder, tmp_path, capsys):
    raw = eegtl.simulated_raw(8, n_chans=20).pick(["C3", "C4", "CPz", "C1"]).resample(100)
    raw.save(mine := folder / "mine_raw.fif")
    assert train(tmp_path / "fit", "experiment=fit", f"like={mine}") == 0
    info = eegtl.load(tmp_path / "fit").info
    assert (info.ch_names, info.sfreq) == (("C3", "C4", "CPz", "C1"), 100)
    assert (
        main(["predict", str(tmp_path / "fit"), str(mine), "--out", str(tmp_path / "p.csv")]) == 0
    )
    decided = read_table(tmp_path / "p.csv")
    assert (decided["prediction"] == decided["label"]).mean() > 0.65


def test_a_decoder_for_a_larger_cap_reads_the_channels_that_its_data_covers(tmp_path, capsys):
    eegtl.simulated_raw(8, n_chans=20, n_trials=40).save(mine := tmp_path / "mine_raw.fif")
    assert train(tmp_path / "fit", "experiment=fit", f"like={mine}") == 0
    assert "left out of its model" in "".join(capsys.readouterr())
    decoder = eegtl.load(tmp_path / "fit")
    assert (len(decoder.info.ch_names), len(decoder.method.guessed_["own sources"])) == (20, 12)
    assert main(["predict", str(tmp_path / "fit"), str(mine), "--out", f"{tmp_path}/p.csv"]) == 0


def test_paths_stay_text_from_python(folder, tmp_path):
    small = {"data.n_subjects": 1, "extra_sources": [{"path": folder, "subjects": [9]}], "jobs": 1}
    results = eegtl.run(pipelines=["ea_tangent"], out=tmp_path / "run", overrides=small)
    assert results["extra_sources"].tolist() == [AWKWARD]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("[1e3,null,a b/é]", ["1e3", "null", "a b/é"]),
        (r"C:\data\${x}", [r"C:\data\${x}"]),
        (
            "['a,b', Tom's, {path:'c,d',subjects:[1,2]}]",
            ["a,b", "Tom's", {"path": "c,d", "subjects": [1, 2]}],
        ),
        ("[]", []),
    ],
)
def test_paths_stay_text_on_the_command_line(written, meant):
    assert plain(configuration([f"extra_sources={written}"]).extra_sources) == meant


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("own_sources=0", "leaves no source"),
        ("own_sources=0 experiment=fit", "leaves no source"),
        ("own_sources=3", "only 2 subject"),
        ("own_sources=-1", "whole number"),
        ("extra_sources=[no/such]", "no such folder"),
        ("extra_sources=[simulated]", "is in both"),
        ("extra_sources=[{data:simulated,subject:1}]", "Did you mean 'subjects'"),
        ("like=mine.edf", "needs experiment=fit"),
        ("like=mine.edf experiment=fit", "does not exist"),
    ],
)
def test_mistakes_are_named(words, message, tmp_path, capsys):
    assert train(tmp_path, *words.split()) != 0
    assert message in capsys.readouterr().err


def test_only_the_default_calibration_leaves_a_short_session_out(tmp_path, capsys):
    data = [noise_trials("1"), noise_trials("2"), noise_trials("3", n_trials=20)]
    options = {"pipelines": ["tangent"], "out": tmp_path}
    assert eegtl.run(data, **options, overrides={"jobs": 1})["subject"].tolist() == ["1", "2"]
    assert "subject 3, session 1 (20 trials)" in "".join(capsys.readouterr())
    with pytest.raises(eegtl.EegtlError, match="needs 25 trials"):
        eegtl.run(data, **options, overrides={"calibration": 24})


def test_one_pass_loads_all_data_in_the_targets_paradigm():
    words = ["data.paradigm=ssvep", "data.n_subjects=1", "data@source_data=simulated"]
    words += ["source_data.name=other", "source_data.seed=2", "source_data.n_subjects=2"]
    words += ["extra_sources=[{data:simulated,name:public,seed:1,n_subjects:1}]"]
    data = load_datasets(configuration(words))
    assert {trials.subject for trials in data.sources} == {"1", "2"}
    assert {trials.subject for trials in data.borrowed} == {"simulated_public:1"}
    for sessions in (data.targets, data.sources, data.borrowed):
        assert sessions[0].info.paradigm == "ssvep"
