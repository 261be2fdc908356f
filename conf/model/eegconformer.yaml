# braindecode's defaults, so it shares its rows and networks with model=EEGConformer.
name: ${unless_registered:eegconformer,EEGConformer}
fast: true
options: {}
learning_rate: ${oc.select:default_rate,1.0e-3}  # simulated data sets a higher default_rate
individual:  # for networks trained on one subject
  options: {}
  learning_rate: ${oc.select:default_rate,1.0e-3}
