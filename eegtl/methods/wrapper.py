"""A method that adds one step to any other."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError
from eegtl.methods.base import Access, Method, PlannedTraining
from eegtl.training.workspace import Workspace


@dataclass(kw_only=True, eq=False)
class Wrapper(Method):
    """Passes everything on to `method`, whose attributes can be read as its own."""

    method: Method

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method):
            raise EegtlError(
                f"{type(self).__name__} needs an eegtl.Method, not {self.method!r}. Put a "
                "scikit-learn classifier into eegtl.Estimator."
            )

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or name == "method":
                raise AttributeError(name)
            return getattr(self.method, name)

    @property
    def target_access(self) -> Access:
        return Access(self.method.target_access)

    @property
    def model_name(self) -> str:
        return self.method.model_name

    @property
    def needs_sources(self) -> bool:
        return self.method.needs_sources

    def parts(self) -> list[Method]:
        return [self.method]

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        self.method.check(sources, self.visible(target))

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        self.method.seed = self.seed
        self.method.fit(sources, workspace)

    def calibrate(self, trials: Trials) -> None:
        self.method.calibrate(self.visible(trials))

    def predict_proba(self, trials: Trials) -> FloatArray:
        return self.method.predict_proba(trials)

    def visible(self, calibration: Trials) -> Trials:
        """Return what `method` may see of the calibration, which may be less than we do."""
        return Access(self.method.target_access).visible(calibration)

    def planned_trainings(self, sources: Sequence[Trials]) -> list[PlannedTraining]:
        return self.method.planned_trainings(sources)

    def borrowing_baseline(self) -> Method | None:
        return self.method.borrowing_baseline()

    def quick_fit(self, sources: Sequence[Trials]) -> Method | None:
        return self.method.quick_fit(sources)

    def active_networks(self) -> list[Any]:
        return self.method.active_networks()

    def diagnostics(self) -> dict[str, float | str]:
        return self.method.diagnostics()

    def feature_sample(self) -> dict[str, FloatArray]:
        return self.method.feature_sample()
