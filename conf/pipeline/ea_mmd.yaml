# ea_online, trained with MMD between the source subjects.
base: ea_online
recipe:
  training:
    objective: {_target_: eegtl.MMD}
