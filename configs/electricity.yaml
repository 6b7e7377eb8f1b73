# Multivariate exponential smoothing of a day's 24 prices (Carpio, Juan and López). The data are
# simulated from three random walks with weekday effects, by `python -m experiments.simulate`.
# The experiment is `python -m experiments.electricity`.
data:
  path: data/electricity.csv
  time: date
  observed: [h00, h01, h02, h03, h04, h05, h06, h07, h08, h09, h10, h11,
             h12, h13, h14, h15, h16, h17, h18, h19, h20, h21, h22, h23]
model:
  family: exponential_smoothing
  calendar: weekday
fit:
  method: em
analysis:
  standard_errors: false  # those of 768 parameters take ten times as long as the fit
