# ea_online, trained with DANN between the source subjects.
base: ea_online
recipe:
  training:
    objective: {_target_: eegtl.DANN}
