"""One job: a configuration in, a run folder or a decoder out."""

import copy
import logging
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from eegtl.api.build import (
    build_pipelines,
    build_study,
    choose_jobs,
    complete,
    network_name,
    with_borrowed,
)
from eegtl.api.configs import CONF, plain
from eegtl.api.datasets import Datasets, load_datasets
from eegtl.api.overrides import Labels
from eegtl.api.pretrained import adopt_band, check_weights
from eegtl.data.alerts import collected_warnings
from eegtl.data.calibration import check_amount, first_trials
from eegtl.data.names import listing
from eegtl.data.trials import Trials, by_subject
from eegtl.decoding.decoder import Decoder
from eegtl.decoding.storage import decode, encode
from eegtl.errors import EegtlError
from eegtl.evaluation.access import visible_calibration
from eegtl.evaluation.caveats import keep_decoder_caveats
from eegtl.evaluation.evaluate import Pipeline
from eegtl.evaluation.forecast import watching_fit
from eegtl.evaluation.protocols import choose_people, no_sources
from eegtl.evaluation.run_folder import RunFolder
from eegtl.evaluation.runner import run_study
from eegtl.evaluation.study import Study
from eegtl.evaluation.validation import NoSourceScore, mean_score, on_sources_alone
from eegtl.methods.base import Method, with_parts
from eegtl.training.settings import Recipe
from eegtl.training.workspace import Workspace

logger = logging.getLogger(__name__)


@collected_warnings()
def run_job(
    cfg: DictConfig,
    dataset: Sequence[Trials] | None = None,
    *,
    folders: Sequence[Path] = (CONF,),
    labels: Labels | None = None,
    in_parallel_sweep: bool = False,
    given: Mapping[str, Any] | None = None,
    report: bool = True,
) -> Path:
    """Run the experiment, write its report and print its table. Raises if a fold failed."""
    out, labels = Path(str(cfg.out)).expanduser(), labels or Labels()
    if cfg.like is not None and (cfg.protocol != "fit" or dataset):
        raise EegtlError("like needs experiment=fit, and data that eegtl loads itself.")
    if cfg.own_sources == 0 and not cfg.extra_sources and "extra_sources" in cfg.label_by:
        logger.info("With neither own nor extra sources, this job of the sweep has nothing to do.")
        return out
    data, pipelines, make_study = _prepare(cfg, dataset, folders, labels, given)
    methods = [pipeline.method for pipeline in pipelines]
    if cfg.protocol == "fit":
        check_weights(methods, data.targets[0], model=plain(cfg.model))
        fit_decoder(cfg, _sources_to_fit(cfg, data), pipelines, out)
        return out
    study = make_study()
    people = {case.target.subject for fold in study.folds for case in fold.cases}
    tested = [trials for trials in data.targets if trials.subject in people]
    check_weights(methods, data.targets[0], tested, plain(cfg.model))
    failures = run_study(study, out, choose_jobs(cfg, in_parallel_sweep=in_parallel_sweep))
    with _in_force(study, out):
        if report:
            _report(out)
    _raise_failures(failures)
    return out


@collected_warnings()
def score_on_sources(
    cfg: DictConfig, *, folders: Sequence[Path], labels: Labels, in_parallel_sweep: bool
) -> float:
    """Run the job without its targets, into `out/validation`, and return the mean score there."""
    if cfg.protocol == "fit":
        raise NoSourceScore("experiment=fit tests nobody, so it has no score for a sweeper.")
    cfg = copy.deepcopy(cfg)  # preparing fills in what `auto` stands for
    *_, make_study = _prepare(cfg, None, folders, labels, None)
    study, out = on_sources_alone(make_study()), Path(str(cfg.out)).expanduser() / "validation"
    _raise_failures(run_study(study, out, choose_jobs(cfg, in_parallel_sweep=in_parallel_sweep)))
    with _in_force(study, out):
        score = mean_score(study, out)
    logger.info(f"The score on the sources alone, for Hydra's sweeper, is {score:.1%}.")
    return score


def _prepare(
    cfg: DictConfig,
    dataset: Sequence[Trials] | None,
    folders: Sequence[Path],
    labels: Labels,
    given: Mapping[str, Any] | None,
) -> tuple[Datasets, list[Pipeline], Callable[[], Study]]:
    """Return the job's data, its pipelines, and what builds its study, unless it only fits."""
    if not dataset:
        adopt_band(cfg)
    data = load_datasets(cfg, dataset, folders)
    info, default_calibration = data.targets[0].info, cfg.calibration == "auto"
    budget = complete(cfg, paradigm=info.paradigm, simulated=info.simulated)
    pipelines = build_pipelines(cfg, folders, labels.pipeline, given)
    if network_name(cfg) in {pipeline.method.model_name for pipeline in pipelines}:
        logger.info(f"Training budget ({budget}).")
    _say_where_model_is_ignored(cfg, pipelines)
    if data.borrowed or info.guessed:
        blend = cfg.protocol != "pairwise"  # there, each source is judged by itself
        pipelines = [with_borrowed(pipeline, data.borrowed, blend=blend) for pipeline in pipelines]
    borrowed, sources = data.borrowed, data.sources
    make_study = partial(
        build_study, cfg, data.targets, pipelines, labels, borrowed, default_calibration, sources
    )
    return data, pipelines, make_study


def _say_where_model_is_ignored(cfg: DictConfig, pipelines: Sequence[Pipeline]) -> None:
    network = network_name(cfg)
    ignoring = [each for each in pipelines if each.method.model_name != network]
    if ignoring and cfg.model.name != Recipe.name:
        filed = (f"{each.name} (model {each.method.model_name})" for each in ignoring)
        logger.info(f"model={network} does not apply to {listing(filed)}.")


def _raise_failures(failures: Sequence[str]) -> None:
    if failures:
        raise EegtlError(
            f"{len(failures)} of the folds' pipelines failed; the same command retries only those. "
            f"The first: {failures[0]}"
        )


@contextmanager
def _in_force(study: Study, out: Path) -> Iterator[None]:
    """Hold the folder's lock, unless another job has replaced this study's rows."""
    folder = RunFolder(out)
    with folder.lock():
        for pipeline in study.pipelines:
            folder.check_in_force(study.conditions(pipeline))
        yield


def report_sweep(out: Path) -> None:
    """Print the table and write the report that a sweep's jobs have left out."""
    if (out / "results.csv").exists():
        with RunFolder(out).lock():
            _report(out)


def _report(out: Path) -> None:
    from eegtl.report.page import write_report
    from eegtl.report.tables import summary_text

    if (out / "results.csv").exists():
        print(f"\n{summary_text(out)}\n", flush=True)
        write_report([out], out)
        print(f"Results and report.html are in {out}", flush=True)


def _sources_to_fit(cfg: DictConfig, data: Datasets) -> list[Trials]:
    own = data.targets
    if cfg.own_sources is not None:
        chosen = choose_people(list(by_subject(own)), cfg.own_sources, cfg.seed)
        own = [trials for trials in own if trials.subject in chosen]
    if not own and not data.borrowed:
        raise no_sources()
    return [*own, *data.borrowed]


def fit_decoder(
    cfg: DictConfig, dataset: Sequence[Trials], pipelines: Sequence[Pipeline], out: Path
) -> None:
    if len(pipelines) != 1:
        raise EegtlError(f"A decoder holds one pipeline, and pipelines has {len(pipelines)}.")
    for key in ("targets", "folds", "splits", "source_data"):
        if cfg.get(key) is not None:
            raise EegtlError(f"experiment=fit has no use for {key}: it trains on data.subjects.")
    check_amount(cfg.calibration)
    name, method = pipelines[0].name, pipelines[0].method
    # A source stands in for the new person, so that mistakes show before the training.
    stand_in = dataset[0][: first_trials(dataset[0], cfg.calibration)]
    method.check(dataset, visible_calibration(method, stand_in))
    _check_storable(method, dataset)
    folder = RunFolder(out)
    folder.declare(plain(cfg), {}, {})
    workspace = Workspace(folder.models)
    with watching_fit(method, dataset, quick=bool(cfg.trainer.get("max_steps"))):
        decoder = Decoder.fit(
            name, method, dataset, calibration=cfg.calibration, workspace=workspace
        )
    with folder.lock():
        _save_keeping_earlier(decoder, folder)
    keep_decoder_caveats(folder)
    print(f"The decoder ({name}) is in {out / 'decoder'}")


def _check_storable(method: Method, dataset: Sequence[Trials]) -> None:
    """Refuse before the training what could not be saved after it."""
    for part in with_parts(method):
        part.check_storable()
        encode(part, {})
        if (rehearsal := part.quick_fit(dataset)) is not None:
            arrays: dict[str, Any] = {}
            decode(encode(rehearsal, arrays), arrays)


def _save_keeping_earlier(decoder: Decoder, folder: RunFolder) -> None:
    home, archive = folder.path / "decoder", folder.new_archive()
    if not (home / "decoder.json").exists():
        decoder.save(home)
        return
    shutil.copytree(home, archive / "decoder")
    decoder.save(home)
    if (archive / "decoder" / "decoder.json").read_bytes() == (home / "decoder.json").read_bytes():
        shutil.rmtree(archive)
    else:
        logging.getLogger(__name__).warning(f"The earlier decoder has moved to {archive}.")
