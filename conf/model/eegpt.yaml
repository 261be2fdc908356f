# @package _global_
# EEGPT (Wang et al. 2024). See docs/weights.md.
model:
  name: EEGPT
  fast: false
  options: {chan_proj_type: none}  # the encoder gets the electrodes themselves
  learning_rate: 4.0e-4
  individual:  # for networks trained on one subject
    options: ${model.options}
    learning_rate: ${model.learning_rate}
  input:
    sfreq: 256
    band: [0, 38]  # its authors' for motor imagery
    scale: 1000  # microvolts per unit
    patch: 64
    average_reference: true
    known_channels: [
      FP1, FPZ, FP2, AF7, AF3, AF4, AF8, F7, F5, F3, F1, FZ, F2, F4, F6, F8, FT7, FC5, FC3, FC1,
      FCZ, FC2, FC4, FC6, FT8, T7, C5, C3, C1, CZ, C2, C4, C6, T8, TP7, CP5, CP3, CP1, CPZ, CP2,
      CP4, CP6, TP8, P7, P5, P3, P1, PZ, P2, P4, P6, P8, PO7, PO5, PO3, POZ, PO4, PO6, PO8, O1, OZ,
      O2,
    ]
    recolour: true
  published:  # for the messages only: nothing is downloaded unless model.weights says so
    weights: braindecode/eegpt-pretrained
    datasets: [PhysionetMI, eegmmidb, Schirrmeister2017, Wang2016, M3CV]
data:
  band: ${model.input.band}
