# ea_online, trained on blends of two trials.
base: ea_online
recipe:
  training:
    objective: {_target_: eegtl.Mixup}
