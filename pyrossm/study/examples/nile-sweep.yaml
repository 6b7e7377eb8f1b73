# Which model suits the Nile best: a level that wanders, or one that returns to its mean, with or
# without a trend in it? The data are described in nile.yaml (`pyrossm init --example nile`).
data:
  path: nile.csv
  time: year
  observed: [volume]
model:
  states: 1
  m0: free
  P0: zero
analysis:
  rank_by: aicc
  forecast: 10
sweep:
  model.A: [identity, {structure: free, bounds: [-1, 1]}]
  model.drift: [zero, free]
