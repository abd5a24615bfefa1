# The paper's batch sizes and sieve degrees.
sizes:
  2500: {batch_size: 1000, degree: 9}
  5000: {batch_size: 1000, degree: 9}
  10000: {batch_size: 1000, degree: 11}
  20000: {batch_size: 1000, degree: 11}
  500000: {batch_size: 3000, degree: 31}
  1000000: {batch_size: 5000, degree: 31}
updates: 100
quick:
  sizes: {2500: {batch_size: 1000, degree: 9}}
  updates: 5
