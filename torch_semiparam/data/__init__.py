"""Files and frames to checked rows.

`prepare` runs three stages: ``files/`` reads columns, ``formula/`` makes a design of them, and
``checks/`` drops or refuses what cannot be fitted. In their names:

- a *factor* is one expression of a formula, such as ``np.log(x)`` or ``C(g)``;
- a *term* is a product of factors, and a *cell* one combination of its factors' levels;
- a *dense* column is held as numbers, and a *coded* one as the number of each row's dummy;
- a *side* is a column with a role beside the covariates, such as weights or clusters;
- a *gap* is a missing value, and a *rank* one of several processes that share the rows.
"""
