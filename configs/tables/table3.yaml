# Tables 3 and 4, which share their fits.
sizes:
  500000: [kbgd, sbgd, kmbgd]
  1000000: [kbgd, sbgd, kmbgd]
errors: [cauchy, t4, chi2, normal]
samples: 50
quick:
  sizes: {5000: [kbgd, sbgd, kmbgd]}
  samples: 2
# From Yao (2023): each method's error in Table 3, and the estimated standard deviations of Table 4.
paper:
  cauchy:
    500000:
      sbgd: 0.0620
      kmbgd: 0.0628
      std_errors: [0.0173, 0.0099, 0.0097, 0.0203, 0.0444, 0.0082, 0.0107, 0.0177, 0.0409]
    1000000:
      sbgd: 0.0398
      kmbgd: 0.0407
      std_errors: [0.0123, 0.007, 0.0068, 0.0143, 0.0313, 0.0058, 0.0075, 0.0124, 0.0287]
  t4:
    500000:
      sbgd: 0.0390
      kmbgd: 0.0390
      std_errors: [0.011, 0.0062, 0.006, 0.0124, 0.0275, 0.0053, 0.0068, 0.0111, 0.0257]
    1000000:
      sbgd: 0.0273
      kmbgd: 0.0276
      std_errors: [0.0078, 0.0044, 0.0043, 0.0088, 0.0194, 0.0037, 0.0048, 0.0079, 0.0182]
  chi2:
    500000:
      sbgd: 0.0475
      kmbgd: 0.0475
      std_errors: [0.0135, 0.0076, 0.0071, 0.0148, 0.0332, 0.0068, 0.0089, 0.0143, 0.0325]
    1000000:
      sbgd: 0.0319
      kmbgd: 0.0330
      std_errors: [0.0096, 0.0053, 0.0051, 0.0105, 0.0235, 0.0048, 0.0063, 0.0101, 0.023]
  normal:
    500000:
      sbgd: 0.0341
      kmbgd: 0.0341
      std_errors: [0.0096, 0.0054, 0.0053, 0.0109, 0.024, 0.0046, 0.006, 0.0097, 0.0225]
    1000000:
      sbgd: 0.0216
      kmbgd: 0.0218
      std_errors: [0.0068, 0.0038, 0.0037, 0.0077, 0.017, 0.0033, 0.0042, 0.0069, 0.0159]
