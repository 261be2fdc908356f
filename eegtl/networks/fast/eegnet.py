"""EEGNet with the spatial filter first."""

from torch import Tensor, nn

from eegtl.networks.fast import temporal
from eegtl.networks.fast.layers import Model, dropout
from eegtl.networks.fast.plain import Plain


def uncovered(model: Model) -> list[str]:
    """Return the options whose values this path does not compute."""
    covered = {
        "pool_mode": model.pool_mode == "mean",
        "activation": type(model.elu_1) is nn.ELU,
        "batch_norm_affine": model.batch_norm_affine,
    }
    return [option for option, is_covered in covered.items() if not is_covered]


def summarise(model: Model, X: Tensor) -> tuple[Tensor, ...]:
    return temporal.summarise(X, model.kernel_length)


def features(model: Model, ops: Plain, X: Tensor, *summary: Tensor) -> Tensor:
    """Return the last layer's input, shape (n_trials, F2, 1, n_steps)."""
    taps = model.conv_temporal.weight.flatten(1)
    y, offset = temporal.filter_norm_mix(
        ops, X, taps, model.bnorm_temporal, model.conv_spatial, summary
    )
    x = ops.norm_elu_mean(y, offset, model.bnorm_1, model.pool1_kernel_size)

    y = ops.filter(ops.dropout(x, model.drop_1), model.conv_separable_depth.weight.flatten(1))
    y = ops.mix(y, model.conv_separable_point.weight.flatten(1))
    x = ops.norm_elu_mean(y, None, model.bnorm_2, model.pool2_kernel_size)
    return dropout(model.drop_2, ops.trials(x)).unsqueeze(2)
