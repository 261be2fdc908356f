# @package _global_
# BIOT (Yang et al. 2023). See docs/weights.md.
model:
  name: BIOT
  fast: false
  options: {}
  learning_rate: 1.0e-3
  individual:  # for networks trained on one subject
    options: ${model.options}
    learning_rate: ${model.learning_rate}
  input:
    sfreq: 200
    band: [0.1, 75]  # its authors name none; this is NeuralBench's for it
    scale: percentile
    patch: 200
    channels: [
      FP1-F7, F7-T7, T7-P7, P7-O1, FP2-F8, F8-T8, T8-P8, P8-O2, FP1-F3, F3-C3, C3-P3, P3-O1, FP2-F4,
      F4-C4, C4-P4, P4-O2,
    ]
    recolour: true
  published:  # for the messages only: nothing is downloaded unless model.weights says so
    weights: braindecode/biot-pretrained-six-datasets-18chs
    datasets: [SHHS, TUAB, TUEV, CHB-MIT]
data:
  band: ${model.input.band}
