max_epochs: auto  # the paper's 1000 on real data, 30 on simulated data
patience: ${default:TrainingSettings.patience}
max_steps: ${default:TrainingSettings.max_steps}  # limits in batches, beside those in epochs: see trainer=quick
patience_steps: ${default:TrainingSettings.patience_steps}
batch_size: ${default:TrainingSettings.batch_size}
learning_rate: auto  # the model's
weight_decay: ${default:TrainingSettings.weight_decay}
validation: ${default:TrainingSettings.validation}  # the share of source trials that early stopping looks at
precision: ${default:TrainingSettings.precision}  # or bfloat16, which changes the numbers
accelerator: ${default:TrainingSettings.accelerator}  # or cpu, gpu, cuda, mps
checkpoint_seconds: ${default:TrainingSettings.checkpoint_seconds}
in_memory: ${default:TrainingSettings.in_memory}  # false draws batches from the cache on disk; auto, if memory is short

# Each of these takes a `_target_` mapping, or a list of them: see docs/training.md.
objective: null  # the cross-entropy
optimizer: ${default:TrainingSettings.optimizer}  # or sgd
scheduler: ${default:TrainingSettings.scheduler}  # a cosine; null keeps the rate constant
augmentations: null  # braindecode's also by name: [{name: GaussianNoise, probability: 0.5, std: 0.1}]
logger: ${default:TrainingSettings.logger}  # tensorboard writes both
callbacks: null
lightning: {}  # any other argument of Lightning's Trainer, such as gradient_clip_val
