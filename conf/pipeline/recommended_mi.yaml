# ea_spectrogram and two networks with running EA decide together.
base: ea_spectrogram
weights: {tangent: 4, session: 2, network: 1}
members:
  network:
    _target_: eegtl.SharedNetwork
    reference: running
    block: ${block}
    n_seeds: ${n_seeds}
    recipe:  # `model=` and `trainer`, with a limit on the steps where they set none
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
      limits: {max_steps: 1800, patience_steps: 400}
  session:
    _target_: eegtl.SessionNetwork
    n_seeds: ${n_seeds}
    recipe:  # its own, within the trainer's limits
      _target_: eegtl.make_recipe
      name: ${default:SessionNetwork.recipe.name}
      learning_rate: ${default:SessionNetwork.recipe.training.learning_rate}
      limits:
        max_steps: ${default:SessionNetwork.recipe.training.max_steps}
      training:
        batch_size: ${default:SessionNetwork.recipe.training.batch_size}
        weight_decay: ${default:SessionNetwork.recipe.training.weight_decay}
        validation: ${default:SessionNetwork.recipe.training.validation}
        max_epochs: ${trainer.max_epochs}
        max_steps: ${trainer.max_steps}
        accelerator: ${trainer.accelerator}
        logger: ${trainer.logger}
        checkpoint_seconds: ${trainer.checkpoint_seconds}
