# vote1, with the individual networks' settings under `search` chosen on the sources.
base: vote1
learning_rates: ${search.individual_rates}
weight_decays: ${search.weight_decays}
space: ${recipes.space}
