# A folder of recordings. `auto` leaves a key to the folder's dataset.yaml, then to the
# paradigm's default; `null` leaves the data as it is. docs/data.md explains every key.
source: files
path: null
name: auto
paradigm: auto
subjects: auto
sessions: auto
pattern: auto
events: auto
window: auto
band: auto
causal: auto
resample: auto
channels: auto
bad_channels: auto
reject: auto
reject_by_annotation: auto
interleave: auto
frequencies: auto
grid: auto
unit: auto
sfreq: auto
marker_column: auto
columns: auto
stream: auto
variables: auto
axes: auto
