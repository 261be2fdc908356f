"""Every name that reaches a configuration or a stored file: ours, and those that users add.

A configuration is the user's own and may name anything that can be imported (`resolve`). A stored
file can only choose among the classes that are known already (`find`).
"""

import functools
import inspect
import logging
import sys
from collections.abc import Callable, Iterable
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

from eegtl.errors import EegtlError, unknown_name

T = TypeVar("T")

# A name is for good. Its class may move to another module.
_HOMES = {
    "alignment.encoding": "Encoding TangentEncoder",
    "alignment.galia": "GALIA",
    "alignment.rpa": "RPA",
    "alignment.signal": "Aligner RunningAligner",
    "alignment.tsa": "TSA",
    "data.info": "TrialInfo",
    "data.loudness": "Loudness",
    "data.trials": "Trials",
    "methods.average": "Average",
    "methods.damped": "Damped",
    "methods.deep.adapters.adabn": "AdaBNAdapter AdaptiveBatchNorm",
    "methods.deep.adapters.finetune": "FineTuneAdapter",
    "methods.deep.adapters.probe": "LinearProbe ProbeAdapter",
    "methods.deep.adapters.t_time": "TTime TTimeAdapter",
    "methods.deep.galia_network": "GaliaNetwork",
    "methods.deep.joint": "ClassConfusion",
    "methods.deep.recoloured": "RecolouredNetwork",
    "methods.deep.search": "GridSearch",
    "methods.deep.session": "SessionNetwork",
    "methods.deep.shared": "SharedNetwork",
    "methods.deep.space": "SearchSpace",
    "methods.deep.vote": "Vote",
    "methods.estimator": "Estimator",
    "methods.guarded": "Guarded Tally",
    "methods.linear": "LinearClassifier",
    "methods.mixture": "DatasetMixture",
    "methods.p300.baselines": "AlignedSVM ShrinkageLDA",
    "methods.p300.cnn": "TrainedCnn",
    "methods.p300.cnn_drbm": "AlignedCnnDrbm CnnDrbm PretrainedSource SignalDrbm",
    "methods.p300.delay": "Delays",
    "methods.p300.drbm": "TrainedDrbm",
    "methods.p300.group_prior": "GroupPrior SelfTrainingPrior SourceStatistics",
    "methods.p300.selection": "FeatureAligner",
    "methods.p300.settings": "CnnSettings DrbmSettings",
    "methods.p300.waveform": "Moments Reduction",
    "methods.rejecting": "Rejecting",
    "methods.ssvep.adaptive": "AdaptiveFlicker ResponseTracker",
    "methods.ssvep.evidence": "FlickerEvidence",
    "methods.ssvep.fallback": "FbccaFallback",
    "methods.ssvep.fbcca": "FilterBankCCA",
    "methods.ssvep.spectra": "FlickerFilters",
    "methods.tangent.classifier": "TangentClassifier",
    "methods.tangent.group_learning": "FastAlignment Group GroupLearning Pooled SubjectWise",
    "methods.tangent.procrustes": "Recentre RiemannianProcrustes SourceModel TangentSpaceAlignment",
    "methods.tangent.spectrogram": "AdaptiveSpectrogram",
    "methods.tangent.time_resolved": "TimeResolvedTangent",
    "methods.tangent.vectors": "Examples",
    "networks.small_conv_net": "SmallConvNet",
    "networks.spec": "NetworkSpec",
    "training.adaptation": "AdamState",
    "training.objectives": "CORAL DANN LabelSmoothing MCC MMD Mixup",
    "training.settings": "Recipe TrainingSettings make_recipe",
}
BUILT_IN = {name: f"eegtl.{home}" for home, names in _HOMES.items() for name in names.split()}

# The braindecode models that have a preset, and their names in the `model` column.
NETWORK_PRESETS = {"EEGNet": "eegnet", "ShallowFBCSPNet": "shallow", "Deep4Net": "deep"}

# A decoder can hold the estimators of these modules.
ESTIMATOR_MODULES = (
    *("mne.decoding", "pyriemann.classification", "pyriemann.estimation"),
    *("pyriemann.preprocessing", "pyriemann.spatialfilters", "pyriemann.tangentspace"),
    *("sklearn.covariance", "sklearn.decomposition", "sklearn.discriminant_analysis"),
    *("sklearn.linear_model", "sklearn.naive_bayes", "sklearn.pipeline"),
    *("sklearn.preprocessing", "sklearn.svm"),
)

# Users' classes, by the names that they were registered under and by their import paths.
added: dict[str, type] = {}


def register(name: str) -> Callable[[type[T]], type[T]]:
    """Make a class of your own known to configurations and decoders.

    A network is then `model=NAME`, and a method is `pipelines=[NAME]`, or `_target_: eegtl.NAME`
    in a pipeline file. Its module must have been imported: by your program, by `--import MODULE`,
    or through the entry point group `eegtl.plugins`.

    Parameters
    ----------
    name : str
        What decoders store, so that the class can move later.

    Returns
    -------
    callable
        A decorator for a `Method`, a `torch.nn.Module`, or any class that these hold.

    Examples
    --------
    >>> @eegtl.register("tiny")
    ... class TinyNet(torch.nn.Module): ...
    """
    if not isinstance(name, str) or not name.strip():
        raise EegtlError(f'register takes a name, as in @eegtl.register("mine"), not {name!r}.')

    def decorate(cls: type[T]) -> type[T]:
        if not isinstance(cls, type):
            raise EegtlError(f"Only a class can be registered, not {cls!r}.")
        if name in (*BUILT_IN, *NETWORK_PRESETS, *NETWORK_PRESETS.values()):
            raise EegtlError(f"The name {name!r} is one of eegtl's own. Choose another.")
        # A notebook defines the same class again and again.
        if import_path(other := added.get(name, cls)) != import_path(cls):
            raise EegtlError(f"The name {name!r} is taken by {import_path(other)}.")
        added[name] = cls
        return storable(cls)

    return decorate


def storable(cls: type[T]) -> type[T]:
    """Let decoders hold instances of your own class, under its import path.

    Prefer `register`, whose name survives a move. Import the class before loading such a decoder.

    Parameters
    ----------
    cls : type
        The class whose instances a decoder will hold.

    Returns
    -------
    type
        `cls`, so that this serves as a decorator.
    """
    if is_network(cls):
        _remember_arguments(cls)
    added[import_path(cls)] = cls
    return cls


def import_path(cls: Any) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def is_network(cls: object) -> bool:
    """Whether `cls` is a torch module's class, without importing torch to ask."""
    return "torch.nn.modules.module.Module" in map(import_path, getattr(cls, "__mro__", ()))


def name_of(cls: type) -> str | None:
    """Return the name under which `cls` is stored, if it has one."""
    path = import_path(cls)
    if BUILT_IN.get(cls.__name__) == cls.__module__:
        return cls.__name__
    names = [name for name, known in added.items() if import_path(known) == path]
    return min(names, key=path.__eq__, default=None)


def find(name: str) -> Any:
    """Return what is known under `name`, or None. The name itself is never imported."""
    if name in BUILT_IN:
        return getattr(import_module(BUILT_IN[name]), name)
    if name not in added:
        _load_entry_points()
    return added.get(name)


def find_network(name: str) -> Any:
    """Return a user's network: a registered one, or one whose module is imported already."""
    if is_network(cls := find(name)):
        return cls
    module, _, class_name = name.rpartition(".")
    cls = getattr(sys.modules.get(module), "__dict__", {}).get(class_name)
    # A file must not be able to construct just any module of the libraries.
    constructors = (vars(base).get("__init__") for base in getattr(cls, "__mro__", ()))
    takes_eeg = is_network(cls) and any(
        "n_chans" in inspect.signature(each).parameters for each in constructors if each
    )
    return cls if takes_eeg else None


def not_imported(name: str) -> EegtlError:
    """Return the error for a stored name that nothing has made known."""
    return EegtlError(
        f"It holds a {name}, which this eegtl does not know. If the class is from another package, "
        "import that package first, or pass --import MODULE: loading imports nothing. Otherwise "
        "upgrade eegtl."
    )


def users_classes() -> dict[str, type]:
    """Return all that users added, installed plugins included."""
    _load_entry_points()
    return added


def resolve(target: str) -> Any:
    """Return what a configuration names: `eegtl.NAME`, or any import path."""
    name = str(target).removeprefix("eegtl.")
    if "." not in name:
        if (found := find(name)) is None:
            raise unknown_name("_target_", name, [*added, *BUILT_IN])
        return found
    if target in added:
        return added[target]
    from pkgutil import resolve_name

    try:
        _look_in_working_directory(target)
        return resolve_name(target)
    except (ImportError, AttributeError, ValueError) as error:
        raise EegtlError(f"cannot import {target}: {error}") from error


def import_modules(names: Iterable[str]) -> None:
    """Import the user's modules, so that they register their classes."""
    for name in names:
        try:
            _look_in_working_directory(name)
            import_module(name)
        except (ImportError, TypeError, ValueError) as error:
            raise EegtlError(
                f"Cannot import {name}: {error}. Name a module, without .py, that is installed or "
                "lies in this folder."
            ) from error


def declared(cls: type, table: str) -> dict[str, Any]:
    """Return `stored_fields`, `renamed_fields` or `added_fields` of a class and its bases."""
    tables = [vars(base).get(table, {}) for base in reversed(cls.__mro__)]
    return {key: own[key] if isinstance(own, dict) else None for own in tables for key in own}


def _look_in_working_directory(path: str) -> None:
    """`python -m` finds modules there, and an installed command does not."""
    package, here = path.partition(".")[0], str(Path.cwd())
    installed = package in sys.modules or find_spec(package)
    if not installed and PathFinder.find_spec(package, [here]):
        sys.path.append(here)


@functools.cache
def _load_entry_points() -> None:
    from importlib.metadata import entry_points

    for entry in entry_points(group="eegtl.plugins"):
        try:
            if isinstance(loaded := entry.load(), type):
                register(entry.name)(loaded)
        except Exception as error:  # one broken package must not stop the others
            logging.getLogger(__name__).warning(f"Plugin {entry.name} failed to load: {error!r}")


def _remember_arguments(cls: Any) -> None:
    """A torch module is stored as its constructor's arguments and its weights."""
    construct = cls.__init__

    @functools.wraps(construct)
    def remembering(self: object, *args: Any, **kwargs: Any) -> None:
        construct(self, *args, **kwargs)
        vars(self)["_eegtl_arguments"] = (args, kwargs)

    cls.__init__ = remembering
