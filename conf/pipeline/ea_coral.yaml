# ea_online, trained with CORAL between the source subjects.
base: ea_online
recipe:
  training:
    objective: {_target_: eegtl.CORAL}
