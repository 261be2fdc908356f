"""The module paths of earlier releases, which keep working in imports and as `_target_`."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_STREAM_ADAPTERS = "methods.deep.adapters.adabn methods.deep.adapters.t_time"
_MOVED = {
    "alignment.features": "methods.p300.selection",
    "alignment.flicker": "methods.ssvep.spectra",
    "alignment.subspace": "alignment.spd",
    "alignment.waveform": "methods.p300.waveform",
    "api.instantiate": "instantiate api.determining",
    "cli.api": "api.compose api.run",
    "cli.build": "api.build",
    "cli.configs": "api.configs",
    "cli.estimator": "api.classifier",
    "cli.fit": "api.job",
    "cli.instantiate": "instantiate api.determining",
    "cli.job": "api.job",
    "cli.overrides": "api.overrides",
    "cli.sweeps": "api.overrides",
    "cli.train": "api.launch",
    "data.dataset_yaml": "data.files.dataset_yaml",
    "data.example": "data.sources.simulated",
    "data.foreign": "data.borrowing",
    "data.formats": "data.files",
    "data.formats.arrays": "data.files.arrays",
    "data.formats.events": "data.files.events",
    "data.formats.mne_files": "data.files.mne_files",
    "data.formats.read": "data.files.read",
    "data.formats.samples": "data.files.csv_recordings",
    "data.harmonise": "data.sessions",
    "data.in_memory": "data.inputs data.load",
    "data.interpolation": "data.montage",
    "data.layout": "data.files.layout",
    "data.limits": "data.recording",
    "data.paths": "data.files.paths",
    "data.pattern": "data.files.layout",
    "data.reflection": "data.montage",
    "data.single": "data.inputs",
    "data.subjects": "data.trials",
    "data.table": "data.files.table",
    "data.text": "data.files.text",
    "data.units": "data.preprocess",
    "evaluation.calibration": "data.calibration",
    "evaluation.machine": "machine",
    "evaluation.merge": "evaluation.tables",
    "decoding.inputs": "data.inputs",
    "methods.class_confusion": "methods.deep.joint",
    "methods.cnn_drbm": "methods.p300.cnn_drbm",
    "methods.deep.adaptation": f"{_STREAM_ADAPTERS} methods.deep.joint",
    "methods.deep.probe": "methods.deep.adapters.probe",
    "methods.erp_baselines": "methods.p300.baselines",
    "methods.flicker": "methods.ssvep.evidence",
    "methods.galia_network": "methods.deep.galia_network",
    "methods.grid_search": "methods.deep.search",
    "methods.group_learning": "methods.tangent.group_learning",
    "methods.group_prior": "methods.p300.group_prior",
    "methods.network": "methods.deep.shared networks.tensors",
    "methods.one_to_one": "methods.tangent.procrustes",
    "methods.p300_checks": "methods.base",
    "methods.probe": "methods.deep.adapters.probe",
    "methods.scoring": "methods.base",
    "methods.self_training": "methods.p300.group_prior",
    "methods.storage": "decoding.storage registry",
    "methods.stream_adaptation": _STREAM_ADAPTERS,
    "methods.target_alignment": "methods.aligned",
    "methods.time_resolved": "methods.tangent.time_resolved",
    "methods.vectors": "methods.tangent.vectors",
    "methods.vote": "methods.deep.vote",
    "networks.drbm": "methods.p300.drbm",
    "networks.memory": "training.devices",
    "networks.notices": "progress",
    "networks.p300_cnn": "methods.p300.cnn",
    "report.latex": "report.items",
    "report.merge": "report.combine",
    "report.study": "report.runs",
    "report.summary": "report.tables",
    "report.topics.features": "report.topics.diagnostics",
    "training.classifier": "training.module",
    "training.drbm": "methods.p300.drbm",
    "training.monitor": "training.callbacks training.store",
    "training.p300_cnn": "methods.p300.cnn",
    "training.p300_settings": "methods.p300.settings",
    "training.recipe": "training.settings",
}

# Run folders hash their pipelines' settings with these spellings.
_TARGETS = (
    "alignment.encoding.Encoding",
    "alignment.galia.GALIA",
    "alignment.tsa.TSA",
    "methods.average.Average",
    "methods.class_confusion.ClassConfusion",
    "methods.cnn_drbm.AlignedCnnDrbm",
    "methods.cnn_drbm.CnnDrbm",
    "methods.erp_baselines.AlignedSVM",
    "methods.erp_baselines.ShrinkageLDA",
    "methods.flicker.FlickerEvidence",
    "methods.galia_network.GaliaNetwork",
    "methods.grid_search.GridSearch",
    "methods.group_learning.FastAlignment",
    "methods.group_learning.GroupLearning",
    "methods.group_learning.Pooled",
    "methods.group_learning.SubjectWise",
    "methods.group_prior.GroupPrior",
    "methods.network.SharedNetwork",
    "methods.one_to_one.Recentre",
    "methods.one_to_one.RiemannianProcrustes",
    "methods.one_to_one.TangentSpaceAlignment",
    "methods.probe.LinearProbe",
    "methods.self_training.SelfTrainingPrior",
    "methods.stream_adaptation.AdaptiveBatchNorm",
    "methods.stream_adaptation.TTime",
    "methods.tangent.TangentClassifier",
    "methods.time_resolved.TimeResolvedTangent",
    "methods.vote.Vote",
    "training.p300_settings.CnnSettings",
    "training.p300_settings.DrbmSettings",
    "training.recipe.make_recipe",
)
FIRST_SPELLING = {f"eegtl.{path.rpartition('.')[2]}": f"eegtl.{path}" for path in _TARGETS}


class _Aliases:
    """Finds and loads a module that has moved, as a view of its new homes."""

    def find_spec(self, name: str, *unused: object) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if package == "eegtl" and inner in _MOVED:
            holds_others = any(path.startswith(f"{inner}.") for path in _MOVED)
            return ModuleSpec(name, self, is_package=holds_others)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in _MOVED[module.__name__.removeprefix("eegtl.")].split():
            names = vars(import_module(f"eegtl.{home}"))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


def keep_old_paths() -> None:
    sys.meta_path.append(_Aliases())
