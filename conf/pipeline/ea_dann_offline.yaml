# ea_offline, trained with DANN towards all of the target's trials.
base: ea_offline
recipe:
  training:
    objective: {_target_: eegtl.DANN, towards: target}
