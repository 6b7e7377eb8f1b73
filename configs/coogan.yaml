# Latent factors with inputs (Coogan 2017). The data are simulated from two factors, by
# `python -m experiments.simulate`. The experiment is `python -m experiments.coogan`.
data:
  path: data/coogan.csv
  time: step
  state_inputs: [u]
  obs_inputs: [v]
model:
  family: latent_factors
  states: 2
fit:
  method: em
