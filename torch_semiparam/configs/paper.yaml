# Algorithms 1 and 2 and the variance estimator of Yao (2023), at its simulation's settings.
# It takes thousands of steps, and converges only where the columns are on like scales.
format: 1
lr: 1.0
batch_size: 3000 # "paper" gives its general rule, max(1000, √n · log n / h)
burn_in: 2000
averaging_window: 11000 # T + gap
smoothing:
  order: 6
  adjust: false
  robust_scale: false
  orthogonal: false
  # The paper gives no values for these two. The floor must stay under one row's own weight,
  # K(0) / (B h), and each row that is trimmed moves the estimate away from the untrimmed one.
  floor: 5.0e-5
  trim: 1.0e-5
solver:
  precondition: false
  anchor_every: null
stopping:
  tolerance: 0.001
  window: 10000
  gap: 1000
covariance:
  subsamples: 200
  size: 3000
  robust: false
