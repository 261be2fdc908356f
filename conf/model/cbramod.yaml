# @package _global_
# CBraMod (Wang et al. 2025). See docs/weights.md.
model:
  name: CBraMod
  fast: false
  options: {}
  learning_rate: 1.0e-4
  individual:  # for networks trained on one subject
    options: ${model.options}
    learning_rate: ${model.learning_rate}
  input:
    sfreq: 200
    band: [0.3, 75]
    notch: [50, 60]
    scale: 100  # microvolts per unit
    patch: 200
    channels: null  # any
    recolour: true
  published:  # for the messages only: nothing is downloaded unless model.weights says so
    weights: braindecode/cbramod-pretrained
    datasets: [TUEG, TUAB, TUEV]
data:
  band: ${model.input.band}
