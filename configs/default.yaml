# Every key, at its default. A file needs only those that it changes.
format: 3
lr: 1.0 # the paper's δ; with the preconditioner, 1 is a Newton step
batch_size: auto # or a number of rows, "paper", or "all"
burn_in: null # updates; null lasts until the run is near the root
averaging_window: null # average only the last so many iterates
smoothing:
  order: 6 # of the kernel: 2, 4, 6 or 8
  bandwidth: 1.0 # c in h = c · scale(z) · n^(−1/10)
  adjust: true # change h or the order where those rules fail
  robust_scale: true # min(sd, IQR / 1.349) rather than sd
  floor: null # the paper's least density; null gives sparse rows weight 0 instead
  trim: 0.0 # the share of each dense column's tails outside the paper's box
  orthogonal: true # x − Ê[x|z] in the score, rather than x
  exact: false # all pairs rather than a grid; for checking
  sieve: null # the degree of SBGD's polynomials; 0 chooses it
solver:
  start: true # from a logit or least squares
  precondition: true
  anchor_every: 4 # steps between passes over all rows; null for none
  efficient: false
  online: false # one pass, as method="akmbgd"
stopping:
  tolerance: null # 0.02 standard errors; with a window, 0.001 in the coefficients' units
  window: null # the paper's T; null stops by the anchors, or takes 10,000 without them
  gap: 1000
covariance:
  vcov: null  # with clusters, CR1 or CR3; by default CR3 where they are few
  subsamples: null # the paper's R; null uses all rows
  size: 3000
  robust: true # false gives the paper's estimator
  outlier_threshold: 3.0
  seed: 0
trainer: {} # arguments of Lightning's Trainer; max_steps is 1,000, or 100,000 without anchors
