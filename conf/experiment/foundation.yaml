# @package _global_
# A foundation model with and without EA, against EEGNet with EA and recommended. Set model.weights.
defaults:
  - override /model: cbramod

model:
  train: head
pipelines: [none, ea_online, ea_eegnet, recommended]
pipeline:
  recommended_mi:
    weights: {network: 0}  # a baseline, so without the foundation model
