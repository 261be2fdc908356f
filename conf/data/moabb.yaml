# Any MOABB dataset: data=moabb data.name=CLASS. docs/datasets.md has the details.
source: moabb
name: null
options: auto       # arguments for the class, such as {executed: true}
path: auto          # where MOABB keeps its downloads; auto: MNE_DATA
paradigm: auto
subjects: auto
sessions: auto
events: auto        # auto: left against right hand where the dataset has both, else every class
window: auto        # auto: the dataset's own interval
band: auto
causal: auto
resample: auto
channels: auto
bad_channels: auto
reject: auto
interleave: auto    # auto: where MOABB is known to deliver the trials sorted by class
frequencies: auto
