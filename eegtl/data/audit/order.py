"""Sessions whose classes follow each other in blocks."""

from collections.abc import Sequence

from eegtl.data.order import follows_class
from eegtl.data.recording import Findings
from eegtl.data.trials import Trials


def check(dataset: Sequence[Trials], findings: Findings) -> None:
    """Warn of sessions in which a trial's place tells its class."""
    for trials in dataset:
        if follows_class(trials.labels):
            findings.warn(
                trials.name,
                "the trials are sorted by class, wholly or in long blocks, so class and time are "
                "confounded. Any drift then looks like a class, above all with stratify=true. "
                "Pipelines that align by the calibration or adapt as they go (recommended, "
                "ea_online, ea_tangent, ea_spectrogram and their like) meet one class at a time, "
                "and score too low. If the trials were recorded in mixed order and only stored "
                "like this, set data.interleave=true.",
            )
