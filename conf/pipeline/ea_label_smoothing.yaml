# ea_online, trained on smoothed labels.
base: ea_online
recipe:
  training:
    objective: {_target_: eegtl.LabelSmoothing}
