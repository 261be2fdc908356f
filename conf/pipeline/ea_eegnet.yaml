# ea_online with an EEGNet that starts from noise, whatever `model=` says.
_target_: eegtl.SharedNetwork
alignment: ea
block: ${block}
n_seeds: ${n_seeds}
recipe:
  _target_: eegtl.make_recipe
  name: ${baseline.name}
  fast: ${baseline.fast}
  options: ${baseline.options}
  training: ${trainer}
  learning_rate: ${baseline.learning_rate}
