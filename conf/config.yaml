# Every key here can be set on the command line: see docs/experiments.md.
# `eegtl train --cfg job --resolve` shows the values behind ${default:CLASS.KEY}.
defaults:
  - _self_
  - data: simulated
  - data@source_data: null  # take the sources from another dataset
  - paradigm: null  # by default, the data's
  - model: eegnet
  - model@baseline: eegnet  # of ea_eegnet
  - trainer: default
  - galia: "2023"
  - kilani: default
  - experiment: loso_ea
  - override hydra/job_logging: none
  - override hydra/hydra_logging: default

protocol: cross_subject
pipelines: ???
targets: null  # test only these subjects
test_sessions: null  # test only these; null is all, or for protocol=within_subject the last
learn_from: person  # for protocol=within_subject: the earlier sessions; or others, or both
folds: null  # hold out groups of subjects; null holds out one at a time
extra_sources: []  # more source datasets: folders, data presets or MOABB classes
own_sources: null  # how many of the other subjects are sources; null for all
like: null  # for experiment=fit: a recording whose channels and rate the decoder gets
calibration: auto  # trials per target session, a fraction below 1, or a list of either
stratify: auto  # draw the calibration trials at random, by class, instead of taking the first
splits: null  # repeat that draw
swap: false  # every second split calibrates on the trials that the one before tested on
pairs: subjects  # or sessions, for protocol=pairwise
predictions: auto  # write predictions.csv; auto: unless pairwise or repeated
speller_accuracy: 0.95  # a speller stops flashing once it is this sure of the character
seed: 0
jobs: auto  # folds that run side by side
out: ???  # by default runs/EXPERIMENT_DATA

block: ${paradigm.block}  # trials per alignment block; null for the whole session
n_seeds: 1  # networks averaged by each shared-network pipeline
pipeline: {}  # pipeline.NAME.KEY=VALUE changes one pipeline
label_by: []  # settings whose values are added to the rows' names; a sweep fills this in
source_score: auto  # a sweep's job returns a score from the sources alone; auto: if Hydra may read it

search:  # for the *_tuned pipelines. Any other key is a setting to search: see docs/sweeps.md
  learning_rates: [1.25e-3, 1.0e-3, 8.25e-4, 6.25e-4]
  individual_rates: [1.25e-3, 1.0e-3, 9.25e-4, 8.25e-4, 7.25e-4]  # for networks of one subject
  weight_decays: [0.0, 1.0e-5, 1.0e-4]
  groups: null  # of source subjects; null leaves out one at a time
  hold_out: auto  # subjects; or sessions, where a person learns alone
  sampler: ${default:SearchSpace.sampler}  # or optuna
  n_trials: ${default:SearchSpace.n_trials}  # of Optuna

recipes:  # what pipelines build their networks from
  space: null  # filled in from `search`
  shared:
    _target_: eegtl.make_recipe
    name: ${model.name}
    fast: ${model.fast}
    options: ${model.options}
    training: ${trainer}
    learning_rate: ${model.learning_rate}
    weights: ${oc.select:model.weights,null}
    train: ${oc.select:model.train,all}
    head: ${oc.select:model.head,null}
    input: ${oc.select:model.input,null}
  individual:
    _target_: eegtl.make_recipe
    name: ${model.name}
    fast: ${model.fast}
    options: ${model.individual.options}
    training: ${trainer}
    learning_rate: ${model.individual.learning_rate}
    weights: ${oc.select:model.weights,null}
    train: ${oc.select:model.train,all}
    head: ${oc.select:model.head,null}
    input: ${oc.select:model.input,null}

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out}/sweeps/${now:%Y-%m-%d_%H-%M-%S-%f}
    subdir: .
  job:
    name: eegtl
    chdir: false
