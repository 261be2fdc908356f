"""Random changes to a batch of training trials."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.nn.functional import one_hot

from eegtl.errors import EegtlError, check_choice
from eegtl.training.parts import build, listed

# From trials and labels to trials and labels.
Augmentation = Callable[[Tensor, Tensor], tuple[Tensor, Any]]


def build_augmentations(parts: Any) -> list[Augmentation]:
    """Build each part. In place of a `_target_`, a mapping may have the `name` of braindecode's."""
    built = []
    for part in listed(parts):
        by_name = isinstance(part, dict) and "_target_" not in part
        augmentation = _braindecodes(**part) if by_name else build(part)
        if not callable(augmentation):
            raise EegtlError(f"An augmentation maps (X, y) to (X, y), and {part!r} cannot.")
        built.append(augmentation)
    return built


def augmented(
    X: Tensor, y: Tensor, augmentations: Sequence[Augmentation], n_classes: int
) -> tuple[Tensor, Tensor]:
    """Apply the augmentations in turn. The labels of blended trials become probabilities."""
    for augmentation in augmentations:
        X, y = augmentation(X, y)
        if isinstance(y, tuple):  # braindecode's Mixup
            first, second, share = y
            share = share.to(X.dtype)[:, None]
            y = share * one_hot(first, n_classes) + (1 - share) * one_hot(second, n_classes)
    return X, y


def _braindecodes(name: str | None = None, **options: Any) -> Augmentation:
    from braindecode import augmentation

    transforms = {
        key: value
        for key, value in vars(augmentation).items()
        if isinstance(value, type) and issubclass(value, augmentation.Transform)
    }
    check_choice("augmentation", name, sorted(set(transforms) - {"Compose", "Transform"}))
    try:
        return transforms[str(name)](**options)
    except (TypeError, AssertionError) as error:
        raise EegtlError(f"trainer.augmentations: {name}: {error}") from error
