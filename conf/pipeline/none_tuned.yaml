# none, with the settings under `search` chosen on the sources.
base: none
_target_: eegtl.GridSearch
learning_rates: ${search.learning_rates}
weight_decays: ${search.weight_decays}
groups: ${search.groups}
space: ${recipes.space}
