"""The field's objectives. CE stands for the cross-entropy of the source trials."""

import logging
import math

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, one_hot

from eegtl.errors import EegtlError, check_choice, check_count, check_number
from eegtl.networks.fast.layers import full_precision
from eegtl.progress import say_once
from eegtl.training.objective import Objective, Step


class LabelSmoothing(Objective):
    """Learn from labels that are not quite sure.

    With K classes, each one-hot label y becomes (1 - smoothing) y + smoothing / K.

    Parameters
    ----------
    smoothing : float
        From 0 to 1.

    References
    ----------
    Szegedy et al. (2016). Rethinking the Inception architecture for computer vision. CVPR.
    """

    def __init__(self, smoothing: float = 0.1) -> None:
        super().__init__()
        check_number("smoothing", smoothing, zero=True)
        if smoothing > 1:
            raise EegtlError(f"smoothing must be at most 1, not {smoothing}.")
        self.smoothing = smoothing

    def forward(self, step: Step) -> Tensor:
        return cross_entropy(
            step.logits, step.labels, weight=step.class_weights, label_smoothing=self.smoothing
        )


class Mixup(Objective):
    """Learn from blends of two trials, whose labels are blended alike.

    Each step draws s from Beta(alpha, alpha), and a partner (x', y') for each trial (x, y).
    With f the network and z = s x + (1 - s) x', the loss is s CE(f(z), y) + (1 - s) CE(f(z), y').

    Parameters
    ----------
    alpha : float
        Near 0 the blends stay close to one trial. At 1 every share is equally likely.

    References
    ----------
    Zhang et al. (2018). mixup: Beyond empirical risk minimization. ICLR.
    """

    def __init__(self, alpha: float = 0.2) -> None:
        super().__init__()
        check_number("alpha", alpha)
        self.alpha = float(alpha)

    def forward(self, step: Step) -> Tensor:
        share = torch.distributions.Beta(self.alpha, self.alpha).sample().item()
        partners = torch.randperm(len(step.inputs), device=step.inputs.device)
        logits = step.network(share * step.inputs + (1 - share) * step.inputs[partners])
        own = cross_entropy(logits, step.labels, weight=step.class_weights)
        other = cross_entropy(logits, step.labels[partners], weight=step.class_weights)
        return share * own + (1 - share) * other


class MCC(Objective):
    """Minimum class confusion: the network should not waver between classes on the target.

    P holds the target trials' softmax(logits / temperature), and H their entropies.
    The confusion is C = P' diag(1 + exp(-H)) P, with each row scaled to sum to 1.
    With K classes, the loss is CE + weight (sum(C) - trace(C)) / K.

    Parameters
    ----------
    weight, temperature : float

    References
    ----------
    Jin et al. (2020). Minimum class confusion for versatile domain adaptation. ECCV.
    """

    uses_target = True

    def __init__(self, weight: float = 1.0, temperature: float = 2.0) -> None:
        super().__init__()
        check_number("weight", weight, zero=True)
        check_number("temperature", temperature)
        self.weight, self.temperature = weight, temperature

    def forward(self, step: Step) -> Tensor:
        loss = step.cross_entropy()
        confusion = class_confusion(step.target_logits, self.temperature)
        step.log("mcc", confusion)
        return loss + self.weight * confusion


def class_confusion(logits: Tensor, temperature: float) -> Tensor:
    """Return the term that `MCC` adds."""
    log_p = (logits / temperature).log_softmax(dim=1)
    entropies = -(log_p.exp() * log_p).sum(dim=1)
    certainties = 1 + torch.exp(-entropies.detach())
    confusion = (log_p.exp().T * certainties) @ log_p.exp()
    confusion = confusion / confusion.sum(dim=1, keepdim=True).clamp(min=1e-12)
    return (confusion.sum() - confusion.trace()) / logits.shape[1]


class _BetweenDomains(Objective):
    """CE, plus a term that is small where the domains' features look alike.

    The domains are the source subjects, or else all sources and the target.
    """

    def __init__(self, weight: float = 1.0, towards: str = "sources") -> None:
        super().__init__()
        check_number("weight", weight, zero=True)
        check_choice("value of towards", towards, ("sources", "target"))
        self.weight = weight
        self.uses_target = towards == "target"
        self.balanced_domains = towards == "sources"

    def setup(self, step: Step) -> None:
        if self._n_domains(step) < 2:
            say_once(
                f"{type(self).__name__} compares source subjects, and a training has only one. "
                "It learns from the cross-entropy alone.",
                logging.WARNING,
            )

    def _n_domains(self, step: Step) -> int:
        return 2 if self.uses_target else step.n_domains

    def _by_domain(self, step: Step) -> tuple[Tensor, Tensor]:
        """Return the features, and each trial's domain as a one-hot row."""
        features, domains = step.features, step.domains
        if self.uses_target:
            features = torch.cat([step.features, step.target_features])
            rows = torch.arange(len(features), device=features.device)
            domains = (rows >= len(step.features)).long()
        features = features.to(torch.promote_types(features.dtype, torch.float32))
        return features, one_hot(domains, self._n_domains(step)).to(features.dtype)


class CORAL(_BetweenDomains):
    """Correlation alignment: the domains' features should have the same covariance.

    With d features and covariances A and B, two domains are ||A - B||^2 / (4 d^2) apart, in the
    Frobenius norm. The loss is CE + weight times the mean of that over the pairs of domains.

    Parameters
    ----------
    weight : float
    towards : "sources" or "target"
        Compare the source subjects with each other, or all of them with the target (offline).

    References
    ----------
    Sun and Saenko (2016). Deep CORAL: Correlation alignment for deep domain adaptation. ECCV
    Workshops.
    """

    def forward(self, step: Step) -> Tensor:
        loss = step.cross_entropy()
        features, members = self._by_domain(step)
        with full_precision(features):
            sizes = members.sum(dim=0)
            means = members.T @ features / sizes.clamp(min=1)[:, None]
            centred = features - members @ means
            # <A, B> is a sum over pairs of trials, which spares the d x d matrices.
            shares = members / (sizes - 1).clamp(min=1)
            products = shares.T @ (centred @ centred.T).square() @ shares
            coral = _mean_distance(products, sizes > 1) / (4 * features.shape[1] ** 2)
        step.log("coral", coral)
        return loss + self.weight * coral


class MMD(_BetweenDomains):
    """Maximum mean discrepancy: the domains' features should have the same distribution.

    Two domains a and b are mean k(a, a) + mean k(b, b) - 2 mean k(a, b) apart. The kernel k(u, v)
    is the mean of exp(-||u - v||^2 / (c m)) over c = 1/4, 1/2, 1, 2 and 4, where m is the batch's
    mean squared distance. The loss is CE + weight times the mean over the pairs of domains.

    The means leave out each trial's kernel with itself. With it, a few trials of one distribution
    would seem far apart, and the network would collapse its features to bring them together.

    Parameters
    ----------
    weight : float
    towards : "sources" or "target"
        Compare the source subjects with each other, or all of them with the target (offline).

    References
    ----------
    Long et al. (2015). Learning transferable features with deep adaptation networks. ICML.
    """

    def forward(self, step: Step) -> Tensor:
        loss = step.cross_entropy()
        features, members = self._by_domain(step)
        with full_precision(features):
            n_trials = len(features)
            squared_distances = _squared_distances(features @ features.T).clamp(min=0)
            typical = squared_distances.detach().sum() / max(n_trials * (n_trials - 1), 1)
            relative = squared_distances / typical.clamp(min=1e-12)
            kernels = torch.stack([torch.exp(-relative / c) for c in (0.25, 0.5, 1, 2, 4)])
            others = 1 - torch.eye(n_trials, dtype=features.dtype, device=features.device)
            sums = members.T @ (kernels.mean(dim=0) * others) @ members
            n_pairs = members.T @ others @ members
            mmd = _mean_distance(sums / n_pairs.clamp(min=1), members.sum(dim=0) > 1)
        step.log("mmd", mmd)
        return loss + self.weight * mmd


class DANN(_BetweenDomains):
    """Domain-adversarial training: nobody should be able to tell the domain from the features.

    A small network learns to name the domain, and its cross-entropy is added to CE. Its gradient
    reaches the features reversed, times weight (2 / (1 + exp(-10 p)) - 1), where p is the
    training's progress from 0 to 1.

    Parameters
    ----------
    weight : float
    towards : "sources" or "target"
        Tell the source subjects from each other, or all of them from the target (offline).
    n_hidden : int
        The units of the adversary's hidden layer.

    References
    ----------
    Ganin et al. (2016). Domain-adversarial training of neural networks. JMLR 17(59).
    """

    def __init__(self, weight: float = 1.0, towards: str = "sources", n_hidden: int = 64) -> None:
        super().__init__(weight, towards)
        check_count("n_hidden", n_hidden)
        self.n_hidden = n_hidden

    def setup(self, step: Step) -> None:
        super().setup(step)
        self.adversary = nn.Sequential(
            nn.Linear(step.features.shape[1], self.n_hidden),
            nn.ReLU(),
            nn.Linear(self.n_hidden, self._n_domains(step)),
        ).to(step.features.device, step.features.dtype)

    def forward(self, step: Step) -> Tensor:
        loss = step.cross_entropy()
        features, members = self._by_domain(step)
        strength = self.weight * (2 / (1 + math.exp(-10 * step.progress)) - 1)
        # The same values, with the gradient multiplied by -strength.
        reversed_features = features.detach() - strength * (features - features.detach())
        domain_loss = cross_entropy(self.adversary(reversed_features), members)
        step.log("domain_loss", domain_loss)
        return loss + domain_loss


def _squared_distances(products: Tensor) -> Tensor:
    """From inner products to ||a - b||^2 = <a, a> + <b, b> - 2 <a, b>."""
    norms = products.diagonal()
    return norms[:, None] + norms[None, :] - 2 * products


def _mean_distance(products: Tensor, present: Tensor) -> Tensor:
    """Return the mean squared distance between the domains that are present; 0 for one alone."""
    pairs = (present[:, None] & present[None, :]).to(products.dtype).triu(diagonal=1)
    return (_squared_distances(products) * pairs).sum() / pairs.sum().clamp(min=1)
