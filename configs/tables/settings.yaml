# "paper" is configs/paper.yaml.
sizes:
  100000: [kmbgd, paper]
errors: [cauchy, t4, chi2, normal]
samples: 1
quick:
  sizes: {3000: [kmbgd, brief]}
  errors: [cauchy]
  samples: 1
  brief:
    batch_size: 1000
    burn_in: 50
    stopping: {tolerance: 0.1, window: 100, gap: 10}
    smoothing: {robust_scale: false, orthogonal: false, floor: 5.0e-5}
    solver: {precondition: false, anchor_every: null}
