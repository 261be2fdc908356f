# ea_offline, trained with MMD towards all of the target's trials.
base: ea_offline
recipe:
  training:
    objective: {_target_: eegtl.MMD, towards: target}
