# Table 5 and the figure. Covariates and effects that the table lacks are left out.
outcome: trade
normalize: ldist
covariates: [border, contig, legal, language, comlang_off, colony, comcol, currency, fta, religion]
effects: [year, exporter, importer]
methods: [probit, logit, kmbgd, kbgd, sbgd, efficient]
# Minibatch steps with no control variate, so that there is a path to draw. Without the
# preconditioner the paper needed 500,000 of them.
figure:
  lr: 0.02
  batch_size: 16000
  burn_in: 500
  stopping: {tolerance: 0.05, window: 1500, gap: 100}
  solver: {anchor_every: null}
quick:
  figure:
    lr: 0.1
    batch_size: 2000
    burn_in: 30
    stopping: {tolerance: 0.05, window: 100, gap: 10}
    solver: {anchor_every: null}
