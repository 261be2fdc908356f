"""From a composed configuration to its pipelines and its study."""

import copy
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from eegtl import registry
from eegtl.api.compose import Overrides, configuration
from eegtl.api.configs import CONF, adopt_paradigm, listed, pipeline_settings, plain
from eegtl.api.datasets import load_data, load_extra_sources  # noqa: F401 (released here)
from eegtl.api.determining import determining
from eegtl.api.overrides import Labels
from eegtl.api.pretrained import weights_key
from eegtl.api.safeguards import rejection_limit, take_safeguards, with_safeguards
from eegtl.api.searching import check_something_searches, complete_space
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError, check_choice, check_count
from eegtl.evaluation.evaluate import Pipeline
from eegtl.evaluation.protocols import PROTOCOLS, Protocol
from eegtl.evaluation.speller import check_accuracy
from eegtl.evaluation.study import Study
from eegtl.fingerprint import code_of, pipeline_identity
from eegtl.instantiate import instantiate
from eegtl.methods.base import Access, Method
from eegtl.methods.estimator import Estimator, is_classifier
from eegtl.methods.mixture import DatasetMixture
from eegtl.training.settings import Recipe, determining_start

_PAPER_EPOCHS, _SHORT_EPOCHS = 1000, 30
_SHORT_RATE = 0.01


def with_borrowed(
    pipeline: Pipeline, extra_sources: Sequence[Trials], *, blend: bool = True
) -> Pipeline:
    """Let the pipeline weigh the borrowed datasets against the own sources.

    With `blend`, a model of borrowed data alone must also compete with the paradigm's baseline.
    """
    mixture = DatasetMixture(
        method=pipeline.method,
        borrowed=list(dict.fromkeys(trials.info.dataset for trials in extra_sources)),
        fallback=pipeline.method.borrowing_baseline() if blend else None,
        seed=pipeline.method.seed,
    )
    weighing = determining({"_target_": "eegtl.DatasetMixture"})
    return replace(pipeline, method=mixture, settings={**pipeline.settings, "weighing": weighing})


def complete(cfg: DictConfig, *, paradigm: str, simulated: bool) -> str:
    """Fill in the settings that depend on the data, and return the training budget in words."""
    chosen = OmegaConf.select(cfg, "paradigm.name")
    if chosen and chosen != paradigm:
        wanted = (
            f"This experiment needs {chosen}" if cfg.get("needs_paradigm") else f"paradigm={chosen}"
        )
        raise EegtlError(f"{wanted}, but the data's paradigm is {paradigm}.")
    check_choice("protocol", cfg.protocol, (*PROTOCOLS, "fit"))
    check_count("seed", cfg.seed, minimum=0)
    adopt_paradigm(cfg, paradigm)
    budget = "as set"
    if cfg.trainer.max_epochs == "auto":
        cfg.trainer.max_epochs = _SHORT_EPOCHS if simulated else _PAPER_EPOCHS
        budget = "short, for simulated data" if simulated else "the paper's"
    if simulated:
        # At the paper's rates, a few hundred steps leave EEGNet at chance.
        with open_dict(cfg):
            cfg.default_rate = _SHORT_RATE
    rates = cfg.trainer.learning_rate
    if OmegaConf.is_dict(rates) and not OmegaConf.is_interpolation(cfg.model, "learning_rate"):
        # The user's rate for the model wins over the one that a trainer preset has for it.
        cfg.trainer.learning_rate = {k: v for k, v in rates.items() if k != cfg.model.name}
    if cfg.calibration == "auto":
        cfg.calibration = None if cfg.protocol == "cross_session" else cfg.paradigm.calibration
    if cfg.stratify == "auto":
        cfg.stratify = cfg.protocol == "group" or cfg.splits is not None
    if cfg.predictions == "auto":
        cfg.predictions = cfg.protocol not in ("pairwise", "group") and cfg.splits is None
    for key in ("stratify", "swap", "predictions"):
        check_choice(f"value of {key}", cfg[key], (True, False))
    check_accuracy(cfg.speller_accuracy)
    complete_space(cfg)
    if cfg.own_sources is not None:
        check_count("own_sources", cfg.own_sources, minimum=0)
    epochs = cfg.trainer.max_epochs
    if steps := cfg.trainer.get("max_steps"):
        return f"at most {steps} steps and {epochs} epochs"
    return f"{budget}: at most {epochs} epochs, patience {cfg.trainer.patience}"


def build_pipelines(
    cfg: DictConfig,
    folders: Sequence[Path] = (CONF,),
    variant: str = "",
    given: Mapping[str, Any] | None = None,
) -> list[Pipeline]:
    """Build `cfg.pipelines`: from the names or objects `given` for them, else from their files."""
    _import_network(cfg.model.name)
    pipelines, reject = [], rejection_limit(cfg)
    for name in dict.fromkeys(map(str, listed(cfg.pipelines))):
        chosen = (given or {}).get(name, name)
        settings = pipeline_settings(cfg, chosen, folders) if isinstance(chosen, str) else None
        try:
            safeguards = [] if settings is None else take_safeguards(settings)
            made = copy.deepcopy(chosen) if settings is None else _seeded(settings, cfg.seed)
            method = _as_method(made)
            method.seed = cfg.seed
            check_choice("target_access", method.target_access, Access)
            method, added = with_safeguards(method, safeguards, reject)
            added = added | weights_key(method)
        except EegtlError as error:
            raise EegtlError(f"Pipeline {name}: {error}") from error
        settings = _key(chosen, settings, method)
        pipelines.append(Pipeline(name + variant, method, settings | added, cfg.speller_accuracy))
    if not pipelines:
        raise EegtlError("pipelines is empty. Name at least one, such as pipelines=[ea_online].")
    check_something_searches(cfg, pipelines)
    return pipelines


def single_pipeline(pipeline: Any, overrides: Overrides = (), *, paradigm: str) -> Pipeline:
    """Build one pipeline for real data, from its name or from an object."""
    given = named_pipelines([pipeline])
    cfg = configuration(overrides, {"pipelines": list(given)})
    if cfg.extra_sources or cfg.own_sources is not None or cfg.like is not None:
        raise EegtlError("extra_sources, own_sources and like need eegtl.run or `eegtl train`.")
    complete(cfg, paradigm=paradigm, simulated=False)
    return build_pipelines(cfg, given=given)[0]


def named_pipelines(pipelines: Any) -> dict[str, Any]:
    """Give each pipeline its name in the results: an object has that of its class or its steps."""
    if isinstance(pipelines, Mapping):
        return {str(name): each for name, each in pipelines.items()}
    named: dict[str, Any] = {}
    for each in pipelines if isinstance(pipelines, list | tuple) else [pipelines]:
        steps = "_".join(getattr(each, "named_steps", ()))
        name = each if isinstance(each, str) else steps or type(each).__name__
        if named.setdefault(name, each) is not each and not isinstance(each, str):
            raise EegtlError(
                f"Two pipelines are called {name}. Name them: pipelines={{NAME: ...}}."
            )
    return named


def _seeded(settings: dict[str, Any], seed: int) -> Any:
    if "_target_" not in settings:
        raise EegtlError("its file needs a _target_, or a base.")
    takes_seed = "seed" in inspect.signature(registry.resolve(settings["_target_"])).parameters
    return instantiate({**settings, "seed": seed} if takes_seed else settings)


def _as_method(value: Any) -> Method:
    if isinstance(value, Method):
        return value
    if not is_classifier(value):
        raise EegtlError(
            f"{value!r} is neither a subclass of eegtl.Method nor a scikit-learn classifier."
        )
    return Estimator(estimator=value)


def _key(chosen: object, settings: dict[str, Any] | None, method: Method) -> dict[str, Any]:
    """What a pipeline's rows depend on: the object that was given, or else its file's settings."""
    if settings is None:
        return pipeline_identity(chosen)
    acting = determining(settings)
    return acting | code_of(acting, method)


def _import_network(name: str) -> None:
    """`model=package.module.Class` is the user's own word, so it may import."""
    if "." in name:
        if not registry.is_network(cls := registry.resolve(name)):
            raise EegtlError(f"model={name} must name a subclass of torch.nn.Module.")
        registry.added[name] = cls


def build_study(
    cfg: DictConfig,
    dataset: Sequence[Trials],
    pipelines: Sequence[Pipeline],
    labels: Labels,
    extra_sources: Sequence[Trials] = (),
    skip_short: bool = False,
    source_dataset: Sequence[Trials] | None = None,
) -> Study:
    if cfg.get("source_data") and source_dataset is None:
        raise EegtlError("source_data is set: pass the sources of load_datasets as source_dataset.")
    shared = determining({"trainer": plain(cfg.trainer), "block": cfg.block})
    of_network = {"model": determining_start(plain(cfg.model)), "n_seeds": cfg.n_seeds}
    of_network |= Recipe.code_of_rows(cfg.model.name, cfg.model.fast)
    network = network_name(cfg)
    models = {pipeline.method.model_name for pipeline in pipelines} - {"none"}
    # A pipeline with a network of its own choice must not speak for the rows of `model=` that one.
    models -= set(registry.NETWORK_PRESETS.values()) - {network}
    return Study(
        dataset=dataset,
        source_dataset=source_dataset,
        extra_sources=extra_sources,
        own_sources=cfg.own_sources,
        skip_short=skip_short,
        protocol=Protocol(
            name=cfg.protocol,
            calibration=plain(cfg.calibration),
            folds=cfg.folds,
            stratify=cfg.stratify,
            splits=cfg.splits,
            swap=cfg.swap,
            pairs=cfg.pairs,
            test_sessions=_names(cfg.test_sessions),
        ),
        learn_from=cfg.learn_from,
        pipelines=pipelines,
        targets=_names(cfg.targets),
        seed=cfg.seed,
        predictions=cfg.predictions,
        model_settings={name: shared | (of_network if name == network else {}) for name in models},
        name=dataset[0].info.dataset + labels.dataset,
        variant=labels.pipeline,
        config=plain(cfg),
    )


def _names(setting: Any) -> list[str] | None:
    return None if setting is None else [str(name) for name in listed(setting)]


def network_name(cfg: DictConfig) -> str:
    """The `model` column of the pipelines that `model=` applies to."""
    return Recipe(name=cfg.model.name).short_name


def choose_jobs(cfg: DictConfig, *, in_parallel_sweep: bool) -> int | None:
    """Return `jobs`, or None for as many as the machine allows."""
    if cfg.jobs != "auto":
        check_count("jobs", cfg.jobs)
        return cfg.jobs
    return 1 if in_parallel_sweep else None
