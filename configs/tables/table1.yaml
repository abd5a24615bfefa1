# Sample sizes, each with the methods to run on it.
sizes:
  2000: [kmbgd]
  10000: [kmbgd]
  50000: [kmbgd]
  100000: [kmbgd, efficient]
errors: [cauchy, t4, chi2, normal]
samples: 250
quick:
  sizes: {3000: [kmbgd, efficient]}
  samples: 2
# The root of the summed squares of the RMSEs in Table 1 of Yao (2023).
paper:
  cauchy: {50000: 0.2126, 100000: 0.1501}
  t4: {50000: 0.1403, 100000: 0.0963}
  chi2: {50000: 0.1785, 100000: 0.1188}
  normal: {50000: 0.1229, 100000: 0.0868}
