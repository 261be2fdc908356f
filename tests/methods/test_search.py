"""The search over any setting: what it tries, what it may see, and how it resumes."""

import json
from dataclasses import replace

import pytest

import eegtl
from eegtl import EegtlError
from eegtl.methods.deep import space as space_module
from eegtl.methods.deep.space import SearchSpace, with_choice
from eegtl.training import networks
from eegtl.training.settings import Recipe, TrainingSettings
from eegtl.training.workspace import Workspace
from tests.support import make_pipeline, noise_trials

OPTUNA = {
    "search.sampler": "optuna",
    "search.n_trials": 3,
    "search.learning_rate": {"low": 1e-3, "high": 0.1, "log": True},
    "search.drop_prob": [0.1, 0.5],
}
GRID = {"search.learning_rates": [0.03], "search.drop_prob": [0.1, 0.3, 0.5]}
PEOPLE = [noise_trials(subject, n_trials=40) for subject in "123"]


def test_a_name_reaches_the_model_the_trainer_or_the_objective():
    parts = {"objective": {"_target_": "eegtl.CORAL"}, "augmentations": [{"name": "SignFlip"}]}
    recipe = Recipe(options={"D": 1}, training=TrainingSettings(**parts))
    choice = {"drop_prob": 0.1, "model.options.F1": 4, "batch_size": 8, "trainer.patience": 3}
    choice |= {"trainer.objective.weight": 10, "augmentations.0.probability": 0.5}
    assert with_choice(Recipe(), {"model.train": "head"}).train == "head"
    changed = with_choice(recipe, choice)
    assert changed.options == {"D": 1, "drop_prob": 0.1, "F1": 4}
    assert (changed.training.batch_size, changed.training.patience) == (8, 3)
    assert changed.training.objective == {"_target_": "eegtl.CORAL", "weight": 10}
    assert changed.training.augmentations == [{"name": "SignFlip", "probability": 0.5}]
    assert (recipe.options, recipe.training.objective) == ({"D": 1}, {"_target_": "eegtl.CORAL"})


def test_optuna_closes_in_on_a_planted_best_and_repeats_itself():
    ranges = {"learning_rate": {"low": 0.0, "high": 1.0}, "F1": {"low": 1, "high": 4}}
    space = SearchSpace(settings={**ranges, "D": [[1], [2]]}, sampler="optuna", n_trials=40)

    def score(choice):
        return -abs(choice["learning_rate"] - 0.7)

    tried = space.explore(score, seed=1)
    early, late = ([value for _, value in part] for part in (tried[:10], tried[-10:]))
    assert sum(late) > sum(early)
    assert max(value for _, value in tried) > -0.03
    assert {choice["F1"] for choice, _ in tried} <= {1, 2, 3, 4}
    assert space.explore(score, seed=1) == tried != space.explore(score, seed=2)


def test_a_searched_setting_multiplies_the_grid_or_replaces_its_list():
    def tried(*settings):
        return make_pipeline("ea_tuned", "mi", *settings).method.searched.planned()

    assert tried("+search.drop_prob=[0.1,0.5]") == [
        {"learning_rate": 0.001, "weight_decay": 0, "drop_prob": value} for value in (0.1, 0.5)
    ]
    only = tried("search.trainer.learning_rate=[0.5]", "search.weight_decays=null")
    assert only == [{"trainer.learning_rate": 0.5}]


def loud_first_channel(subject):
    trials = noise_trials(subject, n_trials=64)
    X = trials.X.copy()
    X[trials.y == 1, 0] *= 5
    return replace(trials, X=X)


@pytest.mark.parametrize("name", ["ea_tuned", "ea_vote1_tuned"])
def test_a_dropout_that_leaves_nothing_is_not_chosen(name):
    rates = ["search.learning_rates=[0.01]", "search.individual_rates=[0.01]"]
    settings = ["+search.drop_prob=[1.0,0.1]", "model=shallow", "trainer.max_epochs=8", *rates]
    method = make_pipeline(name, "mi", *settings).method
    method.fit([loud_first_channel("1"), loud_first_channel("2")], Workspace())
    method.calibrate(loud_first_channel("3")[:24])
    assert method.diagnostics()["drop_prob"] == 0.1
    assert method.diagnostics()["source_score"] > 0.8
    assert method.active_networks()[0].spec.options["drop_prob"] == 0.1


def search(dataset, out, settings):
    small = {"search.weight_decays": None, "trainer.max_epochs": 1, "targets": [3], "jobs": 1}
    results = eegtl.run(dataset, pipelines=["ea_tuned"], out=out, overrides=small | settings)
    facts = eegtl.Results(out).table("diagnostics")
    return dict(zip(facts["name"], facts["value"], strict=True)), results["score"].item()


@pytest.mark.parametrize("settings", [GRID, OPTUNA], ids=["grid", "optuna"])
def test_neither_a_kill_nor_the_targets_labels_change_a_choice(settings, tmp_path, monkeypatch):
    monkeypatch.setattr("eegtl.api.job._report", lambda out: None)
    chosen, score = search(PEOPLE, tmp_path / "plain", settings)
    assert {"drop_prob", "learning_rate", "source_score"} <= chosen.keys()

    fit_network, trainings = networks.fit_network, []

    def killed_once(*arguments):
        trainings.append(arguments)
        if len(trainings) == 4:
            raise KeyboardInterrupt
        fit_network(*arguments)

    monkeypatch.setattr(networks, "fit_network", killed_once)
    swapped = [*PEOPLE[:2], replace(PEOPLE[2], y=1 - PEOPLE[2].y)]
    with pytest.raises(KeyboardInterrupt):
        search(swapped, tmp_path / "killed", settings)
    assert search(swapped, tmp_path / "killed", settings) == (chosen, pytest.approx(1 - score))
    assert len(trainings) == 3 * 2 + 1 + 1  # the candidates, the best, and the one that was killed


def test_a_candidate_that_diverges_loses_and_ends_no_search(caplog):
    method = make_pipeline("none_tuned", "mi", "search.learning_rates=[1e30,0.01]").method
    method.fit(PEOPLE[:2], Workspace())
    assert method.diagnostics()["learning_rate"] == 0.01
    assert "score of 0" in caplog.text
    with pytest.raises(EegtlError, match="not finite"):
        replace(method, learning_rates=[1e30]).fit(PEOPLE[:2], Workspace())


def test_a_person_alone_validates_on_held_out_sessions():
    sessions = [noise_trials("1", session) for session in "12"]
    alone = make_pipeline("ea_tuned", "mi", "protocol=within_subject").method
    trainings = alone.planned_trainings(sessions)
    learnt = [[source.trials.session for source in each.sources] for each in trainings]
    assert learnt == [["2"], ["1"], ["1", "2"]]
    with pytest.raises(EegtlError, match="2 source subjects, not 1"):
        make_pipeline("ea_tuned").method.check(sessions, sessions[0])


def test_a_decoder_keeps_the_choice_and_names_no_code(tmp_path):
    objectives = "search.objective=[{_target_: eegtl.LabelSmoothing}]"
    method = make_pipeline("ea_tuned", "mi", objectives).method
    eegtl.Decoder.fit("ea_tuned", method, PEOPLE[:2]).save(tmp_path)
    chosen = eegtl.load(tmp_path).method.diagnostics()["objective"]
    assert chosen == "eegtl.LabelSmoothing()"
    assert "_target_" not in json.dumps(json.loads((tmp_path / "decoder.json").read_text()))


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("ea_online", "+search.drop_prob=[0.1]", "none of the pipelines searches it"),
        ("ea_online", "search.sampler=optuna", "none of the pipelines searches it"),
        ("ea_tuned", "search.dropprob=[0.1]", "Did you mean 'drop_prob'"),
        ("ea_tuned", "search.trainer.batchsize=[8]", "Did you mean 'batch_size'"),
        ("ea_tuned", "search.drop_prob=0.1", "as a list"),
        ("ea_tuned", "search.drop_prob=[]", "at least one value"),
        ("ea_tuned", "search.learning_rates=[]", "at least one value"),
        ("ea_tuned", "search.batch_size=[8,0]", "whole number"),
        ("ea_tuned", "search.drop_prob={low:0.1,high:0.5}", "needs search.sampler=optuna"),
        ("ea_tuned", "search.sampler=optuna search.F1={low:4,high:2}", "low below high"),
        ("ea_tuned", "search.sampler=optuna search.F1={low:0,high:2,log:true}", "above 0"),
        ("ea_tuned", "search.n_trials=5", "needs search.sampler=optuna"),
        ("ea_tuned", "search.model=[eegnet,shallow]", "Sweep them"),
        ("ea_tuned", "search.model.weights=[a.pt,b.pt]", "saw no target"),
        ("ea_tuned", "search.F1=[4] search.model.options.F1=[8]", "one setting"),
        ("ea_tuned", "search.objective.weight=[1]", "needs a _target_"),
        ("ea_tuned", "search.optimizer.eps=[1]", "cannot set eps"),
        ("ea_tuned", "search.objective._target_=[eegtl.MCC]", "reads the target"),
        ("ea_tuned", "search.learning_rates=null search.weight_decays=null", "nothing to search"),
    ],
)
def test_a_search_that_cannot_run_is_refused_before_any_training(name, settings, message):
    with pytest.raises(EegtlError, match=message):
        make_pipeline(name, "mi", *settings.split()).method.check(PEOPLE[:2], PEOPLE[2])


def test_optuna_is_asked_for_where_it_is_missing(monkeypatch):
    monkeypatch.setattr(space_module, "find_spec", lambda name: None)
    with pytest.raises(EegtlError, match=r"eegtl\[optuna\]"):
        make_pipeline("ea_tuned", "mi", "search.sampler=optuna").method.check(PEOPLE, PEOPLE[0])
