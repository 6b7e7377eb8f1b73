# The annual flow of the Nile at Aswan, 1871-1970, in 10^8 cubic metres, as a level that wanders.
# The data are in the public domain. They come from statsmodels.datasets, after G. W. Cobb (1978),
# "The problem of the Nile", Biometrika 65(2), 243-251.
data:
  path: ../pyrossm/study/examples/nile.csv
  time: year
  observed: [volume]
model:
  states: 1
  A: identity
  Q: diagonal
  C: identity
  R: diagonal
  P0: diffuse
  initial_time: 1
fit:
  method: em
