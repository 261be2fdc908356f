# ea_offline, trained with CORAL towards all of the target's trials.
base: ea_offline
recipe:
  training:
    objective: {_target_: eegtl.CORAL, towards: target}
