"""Signs that a dataset's scores would mislead. `inspect`, `train` and the report all show them.

The checks only warn: they change no trial, and no pipeline learns what they saw. Each takes the
dataset and the findings, and has a file of its own here. docs/checks.md describes them.
"""

from collections.abc import Sequence

from eegtl.data.audit import copies, flicker, giveaways, hands, order, windows
from eegtl.data.cache import Entry, cache_path, cached
from eegtl.data.recording import Findings
from eegtl.data.trials import Trials

# Raise this whenever the same trials would get other warnings.
_REVISION = 1
_CHECKS = (copies.check, windows.check, giveaways.check, order.check, flicker.check, hands.check)


def audit(dataset: Sequence[Trials]) -> Findings:
    """Return the warnings about labelled, finite sessions with one `info`; cached by their hash."""

    def run_checks() -> Entry:
        findings = Findings()
        for check in _CHECKS:
            check(dataset, findings)
        return [], findings

    path = cache_path(_REVISION, list(dataset))
    _, findings = cached(path.parent / "audits" / path.name, run_checks)
    return findings
