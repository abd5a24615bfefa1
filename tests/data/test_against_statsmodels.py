"""Drawn formulas and tables: the logit is that of formulaic and statsmodels, or says why not."""

import os
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import statsmodels.api as sm
from formulaic import model_matrix

import torch_semiparam as tsp

DRAWS = int(os.environ.get("SEMIPARAM_DRAWS", 40))
RISKS = ["low", "medium", "high"]
# What a user may write, and what it means in plain formulaic on a table of floats and text.
TERMS = {
    **{term: term for term in ["z", "a", "g", "C(k)", "np.log(inc)", "z:inc", "z * g", "a * b"]},
    **{term: term for term in ["poly(z, 2)", "scale(inc)", "g * C(b)", "inc:C(k)", "I(k**2)"]},
    **{term: term for term in ["center(z) * a", "(z + inc + a)**2", "g / inc", "I(z / inc)"]},
    "bs(inc, knots=[2], degree=2, lower_bound=0, upper_bound=5)": None,
    "C(g, Treatment('q'))": "g",
    "I(a + b)": None,
    "I(a - b)": None,
    "I(a.add(b) - (z > 0))": "I(a + b - 1.0 * (z > 0))",
    "np.where(g == 'q', inc, a)": None,
    "C(k):z": None,
    "z * inc * a - z:inc:a": None,
    "I(k^2)": "I(k**2)",
    "I(risk >= 'medium')": "I(1.0 * (risk != 'low'))",
    "I((k > 1) & (z > 0))": "I(1.0 * (k > 1) * (z > 0))",
    "I(Z * inc)": "I(z * inc)",
}
EFFECTS = {"": "", " | k": " + C(k)", " | g^b": " + g:C(b)", " | risk + k": " + risk + C(k)"}
FLOATS = ["float64", "float32", "Float64", "double[pyarrow]", "object", "Sparse[float64]"]
WHOLE = ["int8", "uint8", "int64", "float64", "Int16", "int32[pyarrow]", "object"]
TEXT = ["object", "str", "string[pyarrow]", "category", pd.CategoricalDtype([*"rzqp"])]
DTYPES = {
    **dict.fromkeys(["x", "z", "inc"], FLOATS),
    **dict.fromkeys(["y", "a", "b"], (*WHOLE, "bool", "boolean", "bool[pyarrow]", "Sparse[bool]")),
    **{"k": WHOLE, "g": TEXT, "risk": [pd.CategoricalDtype(RISKS, ordered=True)]},
}


def pick(rng, options):
    return options[rng.integers(len(options))]


def plain_table(rng, n=500):
    x, z, inc = (
        v.astype("f").astype("d") for v in (*rng.normal(size=(2, n)), rng.uniform(1, 4, n))
    )
    a, b, k = (1.0 * rng.integers(top, size=n) for top in (2, 2, 4))
    y = 1.0 * (x + z / 2 + (a - b) / 2 + rng.logistic(size=n) > 0)
    columns = {"y": y, "x": x, "z": z, "inc": inc, "a": a, "b": b, "k": k}
    labels = {"g": rng.choice([*"pqr"], n), "risk": rng.choice(RISKS, n)}
    table = pd.DataFrame(columns | labels).astype(dict.fromkeys(labels, object))
    for name in rng.choice(table.columns, rng.integers(4), replace=False):
        table[name] = table[name].mask(rng.random(n) < 0.05)
    return table


def disguised(rng, plain):
    """The same rows in other dtypes, under another index, with the columns in another order."""
    table, n = plain.copy(), len(plain)
    for name, dtypes in DTYPES.items():
        dtype = pick(rng, dtypes)
        if table[name].hasnans and dtype in ("int8", "uint8", "int64", "bool", "Sparse[bool]"):
            dtype = "boolean" if "bool" in dtype else "Int64"
        table[name] = table[name].astype(dtype)
    indexes = [
        table.index,
        pd.Index(rng.permutation(n)),
        pd.Index(rng.integers(7, size=n)),
        pd.Index([f"r{i}" for i in rng.permutation(n)]),
        pd.date_range("2020", periods=n)[::-1],
        pd.MultiIndex.from_arrays([np.arange(n) % 5, np.arange(n) // 5]),
    ]
    table = table.set_axis(pick(rng, indexes))[rng.permutation(table.columns)]
    return table.set_index("k", append=True) if rng.random() < 0.2 else table


class Reference:
    def __init__(self, terms, table, weights):
        words = set(pd.Series([terms]).str.findall(r"\w+")[0])
        self.names = [name for name in table.columns if name in words]
        self.rows = table.dropna(subset=["y", *self.names])
        self.weights = weights[self.rows.index].to_numpy()
        design = model_matrix(terms, self.rows, context={})
        self.spec, family = design.model_spec, sm.families.Binomial()
        model = sm.GLM(self.rows.y, design.astype(float), family, var_weights=self.weights)
        self.fit = model.fit(tol=1e-12)

    def predict(self, rows):
        return np.asarray(self.fit.predict(self.spec.get_model_matrix(rows).astype(float)))

    def mean(self, name, values):
        return np.average(self.predict(self.rows.assign(**{name: values})), weights=self.weights)

    def effect(self, name, change):
        if " to " not in change:
            up, down = (self.mean(name, self.rows[name] + step) for step in (1e-6, -1e-6))
            return (up - down) / 2e-6
        known = {"False": 0.0, "True": 1.0, **{str(j): float(j) for j in range(4)}}
        before, after = (known.get(level, level) for level in change.split(" to "))
        return self.mean(name, after) - self.mean(name, before)


def compare(seed):
    rng = np.random.default_rng(seed)
    plain = plain_table(rng)
    table, effects = disguised(rng, plain), pick(rng, [*EFFECTS, "", ""])
    terms = ["x", *rng.choice(list(TERMS), rng.integers(1, 4), replace=False)]
    formula = f"y ~ {' + '.join(rng.permutation(terms))}{effects}"
    weights = pd.Series(
        rng.uniform(1, 2, len(plain)) if rng.random() < 0.4 else np.ones(len(plain))
    )
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            result = tsp.fit(
                formula, table, normalize="x", method="logit", weights=weights.set_axis(table.index)
            )
            predicted, found = result.predict(disguised(rng, plain)), result.marginal_effects()
        except tsp.DataError as error:
            print(seed, formula, error, sep="\n  ")
            return "refused"
    assert all(w.category in (tsp.DataWarning, tsp.ConvergenceWarning) for w in seen), formula
    meant = " + ".join(TERMS.get(term) or term for term in terms) + EFFECTS[effects]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        reference = Reference(meant, plain, weights)
        complete = plain[reference.names].notna().all(axis=1).to_numpy()
        expected = np.full(len(plain), np.nan)
        expected[complete] = reference.predict(plain[complete])
        # A step such as I(z > 0) has no derivative to compare.
        smooth = found.drop(index=["k", "z"] if "(z > 0)" in formula else [], errors="ignore")
        changes = zip(
            smooth.index.str.partition("[").get_level_values(0), smooth.change, strict=True
        )
        slopes = [reference.effect(name.lower(), change) for name, change in changes]
    agrees = np.allclose(predicted, expected, atol=1e-6, equal_nan=True)
    agrees = agrees and np.allclose(smooth.effect, slopes, atol=1e-5)
    # Nothing here is out of order.
    assert not any("matched by" in str(w.message) for w in seen), formula
    assert agrees or seen, f"seed {seed} differs silently: {formula}"
    if not agrees:
        print(seed, formula, *(w.message for w in seen), sep="\n  ")
    return "agreed" if agrees else "warned"


def test_each_draw_agrees_or_warns_or_is_refused():
    outcomes = Counter(map(compare, range(DRAWS)))
    print(outcomes)
    # Warning or refusing every time would not do.
    assert outcomes["agreed"] >= 0.8 * DRAWS
