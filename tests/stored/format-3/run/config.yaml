format: 3
formula: y ~ a + b + d
normalize: a
method: kmbgd
efficient: false
weights: null
exposure: null
cluster: null
strata: null
freq_weights: null
trials: null
vcov: null
outcome: null
positive: null
seed: 0
penalty: null
read:
  encoding: null
  delimiter: null
  decimal: null
  thousands: null
  sheet: null
  header_row: null
  day_first: null
  last_row: null
  missing: null
  skip: null
lr: 1.0
batch_size: auto
burn_in: null
averaging_window: null
smoothing:
  order: 6
  bandwidth: 1.0
  adjust: true
  robust_scale: true
  floor: null
  trim: 0.0
  orthogonal: true
  exact: false
  sieve: null
solver:
  start: true
  precondition: true
  anchor_every: 4
  efficient: false
  online: false
stopping:
  tolerance: null
  window: null
  gap: 1000
covariance:
  subsamples: null
  size: 3000
  robust: true
  outlier_threshold: 3.0
  seed: 0
  vcov: null
trainer: {}
