# Population growth from noisy counts (Holmes). The counts are simulated with drift -0.02, Q 0.01
# and R 0.04, by `python -m experiments.simulate`. The experiment is `python -m experiments.holmes`.
data:
  path: data/holmes.csv
  time: year
  transform: log
model:
  family: population_growth
fit:
  method: em
