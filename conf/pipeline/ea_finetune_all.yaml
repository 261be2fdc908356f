# ea_online, with every layer fine-tuned on the labelled calibration trials.
base: ea_online
adapter:
  _target_: eegtl.FineTuneAdapter
  learning_rate: ${default:FineTuneAdapter.learning_rate}
  steps: ${default:FineTuneAdapter.steps}
  batch_size: ${default:FineTuneAdapter.batch_size}
  batch_norm: ${default:FineTuneAdapter.batch_norm}
  prior_trials: ${default:FineTuneAdapter.prior_trials}
