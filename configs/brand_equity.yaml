# Brand equity built up by advertising. The data are simulated with the paper's values (alpha 0.8,
# gamma 1.5, sigma_e 1.1, sigma_w 0.9), by `python -m experiments.simulate`.
# The experiment is `python -m experiments.brand_equity`.
data:
  path: data/brand_equity.csv
  time: step
  observed: [sales]
  state_inputs: [advertising]
model:
  family: brand_equity
fit:
  method: em
