# Simulated EEG: needs no download. docs/datasets.md has the details.
source: simulated
name: auto
paradigm: auto      # mi (the default), p300 or ssvep
n_subjects: 6
n_sessions: 1
n_trials: auto      # per session: 96 (mi), 720 (p300: 12 characters, 5 repetitions), 72 (ssvep)
n_chans: 8
n_classes: auto     # 2 to 4 (mi), 2 to 8 (ssvep)
seed: 0
subjects: auto
sessions: auto
events: auto
window: auto
band: auto
causal: auto
resample: auto
channels: auto
bad_channels: auto
reject: auto
frequencies: auto
grid: auto
