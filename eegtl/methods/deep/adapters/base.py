"""The base class of all that changes a trained network on the target."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, cast

from eegtl.data.trials import Trials
from eegtl.methods.base import Access

if TYPE_CHECKING:
    from torch import Tensor

    from eegtl.networks.network import Network
    from eegtl.training.settings import TrainingSettings


@dataclass(kw_only=True, eq=False)
class Adapter:
    """What changes a trained network on the target, during its calibration or in use.

    Set `target_access`, and override the steps that you need. All trials come aligned, and every
    `network` is a copy in evaluation mode: change it in place. Each network of an ensemble has its
    own copy of the adapter. Settings are dataclass fields, and what is learnt goes into attributes
    that end in `_`. A decoder stores both, if the class is registered.

    Attributes
    ----------
    target_access : Access
        Which of the target's trials and labels the adapter gets.
    window : int
        With `stream_*` access, `logits` and `update` get this many of the latest trials.
    source_trials : int or None
        `fit` gets this many of each source session's first trials; None gives all.
    needs_features : bool
        Refuse, before any training, a network that has no `features` and `head`.
    seed_, training_ : int, TrainingSettings
        The pipeline's seed and trainer settings, there from `fit` on.

    Examples
    --------
    >>> @eegtl.register("centred_logits")
    ... class CentredLogits(eegtl.Adapter):
    ...     target_access = eegtl.Access.CALIBRATION_UNLABELLED
    ...
    ...     def calibrate(self, network, trials):
    ...         self.mean_ = network.infer(torch.tensor(trials.X)).mean(dim=0).detach()
    ...
    ...     def logits(self, network, X):
    ...         return network.infer(X) - self.mean_
    >>> method = eegtl.SharedNetwork(adapter=CentredLogits())
    """

    target_access: ClassVar[Access]
    needs_features: ClassVar[bool] = False
    stored_fields: ClassVar[tuple[str, ...]] = ("seed_", "training_", "n_calls_")
    # Without annotations, so that they are settings only of the subclasses that make them fields.
    window = 1
    source_trials = cast("int | None", None)

    if TYPE_CHECKING:
        seed_ = 0
        training_ = cast("TrainingSettings", None)
        n_calls_ = 0

    def check(self, trials: Trials) -> None:
        """Raise `EegtlError` if the calibration will not do. Runs before any training.

        Parameters
        ----------
        trials : Trials
            What `calibrate` would be given, not yet aligned.
        """

    def fit(self, network: Network, sources: Iterator[Trials]) -> None:
        """Keep what will be needed of the sources, once the network is trained.

        Parameters
        ----------
        network : Network
            Changes to it are not kept.
        sources : iterator of Trials
            One per session, with labels. Each is aligned only when it is asked for.
        """

    def calibrate(self, network: Network, trials: Trials) -> None:
        """Start on a new target, forgetting any earlier one.

        Parameters
        ----------
        network : Network
            As it was trained on the sources.
        trials : Trials
            They may be none, and have labels only if the access allows them.
        """

    def update(self, network: Network, X: Tensor) -> None:
        """Learn from unlabelled trials.

        With `stream_*` access this follows each trial: those of the calibration, and each later
        one once it is answered. With `all_*` access it is called once, before any answer.

        Parameters
        ----------
        network : Network
        X : tensor, shape (n_trials, n_chans, n_times)
            The latest `window` trials of a stream, or with `all_*` access the whole session.
        """

    def logits(self, network: Network, X: Tensor) -> Tensor:
        """Answer trials. No gradients are recorded meanwhile.

        Parameters
        ----------
        network : Network
        X : tensor, shape (n_trials, n_chans, n_times)
            With `stream_*` access the latest `window` trials, of which only the last needs an
            answer. Otherwise each trial's answer must depend on that trial alone.

        Returns
        -------
        tensor, shape (n_answers, n_classes)
        """
        if Access(self.target_access).streams:
            return network.infer(X[-1:])
        return network.infer(X)


@contextmanager
def at_work(adapter: Adapter, network: Network) -> Iterator[None]:
    """Give an adapter's step a repeatable random stream, and end it in evaluation mode."""
    import torch

    adapter.n_calls_ += 1
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(1_000_003 * adapter.seed_ + adapter.n_calls_)
        yield
    network.eval()
