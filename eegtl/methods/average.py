"""Several methods that decide together."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.montage import reflected
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError, check_choice, check_number
from eegtl.methods.base import Access, Method
from eegtl.training.workspace import Workspace


@dataclass(kw_only=True, eq=False)
class Average(Method):
    """The weighted mean of the members' probabilities.

    Parameters
    ----------
    members : dict of Method
        All with the same target access, except that only some may use the calibration's labels.
    weights : dict of float
        By the members' names; 1 for those not named. A member with 0 is neither trained nor kept.
    reflect : bool
        Train on each source's mirror image too, where channels and classes allow.

    Examples
    --------
    >>> members = {"linear": eegtl.AdaptiveSpectrogram(), "network": eegtl.SessionNetwork()}
    >>> method = Average(members=members, weights={"linear": 2}, reflect=True)
    """

    members: dict[str, Method] = field(default_factory=dict)
    weights: dict[str, float] | None = None
    reflect: bool = False
    stored_fields = ("reflected_",)
    added_fields: ClassVar[dict[str, Any]] = {"weights": None}

    def __post_init__(self) -> None:
        accesses = {str(member.target_access) for member in self.members.values()}
        if len({access.replace("_labelled", "_unlabelled") for access in accesses}) != 1:
            found = [f"{name} has {member.target_access}" for name, member in self.members.items()]
            raise EegtlError(
                f"The members need one target access, but {', '.join(found) or 'there are none'}. "
                "A member's follows from its reference, its adapter and its objective."
            )
        for name, weight in (self.weights or {}).items():
            check_choice("member", name, self.members)
            check_number(f"The weight of {name}", weight, zero=True)
        if self.weights:
            self.members = {k: v for k, v in self.members.items() if self.weights.get(k) != 0}
            self.weights = {k: v for k, v in self.weights.items() if v != 0}
        if not self.members:
            raise EegtlError("At least one member needs a weight above 0.")

    @property
    def target_access(self) -> Access:
        accesses = [Access(member.target_access) for member in self.members.values()]
        return max(accesses, key=lambda access: access.labelled)

    @property
    def model_name(self) -> str:
        names = [member.model_name for member in self.members.values()]
        return next((name for name in names if name != "none"), "none")

    def parts(self) -> list[Method]:
        return list(self.members.values())

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        for member in self.members.values():
            member.check(sources, Access(member.target_access).visible(target))

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        images = [image for s in sources if self.reflect and (image := reflected(s)) is not None]
        self.reflected_ = bool(images)
        if images:
            workspace = replace(workspace, kind="mirrored")
        for member in self.members.values():
            member.seed = self.seed
            member.fit([*sources, *images], workspace)

    def calibrate(self, trials: Trials) -> None:
        for member in self.members.values():
            member.calibrate(Access(member.target_access).visible(trials))

    def predict_proba(self, trials: Trials) -> FloatArray:
        answers = [member.predict_proba(trials) for member in self.members.values()]
        weights = [(self.weights or {}).get(name, 1.0) for name in self.members]
        return np.average(answers, axis=0, weights=weights)

    def active_networks(self) -> list[Any]:
        return [net for member in self.members.values() for net in member.active_networks()]

    def diagnostics(self) -> dict[str, float | str]:
        return {"sources_reflected": "yes" if self.reflected_ else "no"} if self.reflect else {}
