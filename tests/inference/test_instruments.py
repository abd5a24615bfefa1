import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch

import torch_semiparam as tsp
from benchmarks.instruments import ERRORS, draw
from torch_semiparam.core import gram


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = draw(rng, 4000, ERRORS["Cauchy"], 1.5, clustered=True)
    r, v = rng.normal(size=(2, len(frame)))
    return frame.assign(r=r, f=r + 0.3 * frame["q"] + v, w=rng.uniform(0.5, 2, len(frame)))


def stacked_errors(data, endogenous, instruments, cluster):
    """Of a weighted control-function logit's ratios: both stages as one GMM, by autograd."""
    w, y = (torch.tensor(data[name].to_numpy(float)) for name in ("w", "y"))
    x = torch.tensor(data[["x", "d", *endogenous]].assign(one=1).to_numpy(float))
    q = torch.tensor(data[["x", "d", *instruments]].assign(one=1).to_numpy(float))
    e = torch.tensor(data[endogenous].to_numpy())
    pi = torch.linalg.solve(q.T * w @ q, q.T * w @ e)
    width = x.shape[1] + len(endogenous)

    def moments(theta):
        v = e - q @ theta[width:].view_as(pi)
        both = torch.cat([x, v], 1)
        second = both * (torch.sigmoid(both @ theta[:width]) - y)[:, None]
        return w[:, None] * torch.cat([second, (q[:, :, None] * v[:, None]).flatten(1)], 1)

    theta = torch.cat([x.new_zeros(width), pi.flatten()])
    for _ in range(10):
        bread = torch.func.jacrev(lambda theta: moments(theta).sum(0))(theta)
        theta = theta - torch.linalg.solve(bread, moments(theta).sum(0))
    influence = torch.linalg.solve(bread, moments(theta).T).T
    ratios = torch.func.jacrev(lambda t: t[1 : x.shape[1] - 1] / t[0])(theta)
    scores = pd.DataFrame((influence @ ratios.T).numpy())
    scores = scores.groupby(data["g"]).sum() if cluster else scores
    return np.sqrt((scores**2).sum())


@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize(
    ("endogenous", "instruments"), [(["e"], ["q"]), (["e"], ["q", "r"]), (["e", "f"], ["q", "r"])]
)
def test_errors_match_both_stages_stacked(data, endogenous, instruments, cluster):
    formula = f"y ~ x + d + [{'+'.join(endogenous)} ~ {'+'.join(instruments)}]"
    result = tsp.fit(formula, data, normalize="x", method="logit", weights="w", cluster=cluster)
    expected = stacked_errors(data, endogenous, instruments, cluster)
    np.testing.assert_allclose(result.std_errors[["d", *endogenous]], expected, rtol=0.01)


def test_the_default_agrees_with_a_bootstrap_of_both_stages(data):
    # With little noise left, nearly all of the error is the first stage's.
    noise = np.random.default_rng(1).normal(size=len(data))
    data = data.assign(y=np.tanh(data["z"] / 2) + 0.1 * noise)
    result = tsp.fit("y ~ x + d + [e ~ q]", data, normalize="x")
    spread = result.bootstrap(150, progress=False).std_errors
    np.testing.assert_allclose(result.std_errors[1:], spread[1:], rtol=0.25)
    as_data = data.assign(v=smf.ols("e ~ x + d + q", data).fit().resid)
    naive = tsp.fit("y ~ x + d + e + v", as_data, normalize="x")
    assert naive.params["e"] == pytest.approx(result.params["e"], abs=1e-3)
    assert result.std_errors["e"] > 2 * naive.std_errors["e"]


@pytest.mark.parametrize("method", ["kmbgd", "logit"])
def test_absorbed_effects_give_the_errors_of_dummies(data, method, monkeypatch, tmp_path):
    data = data.assign(h=np.arange(len(data)) % 30)
    options = {"normalize": "x", "method": method, "cluster": "g"}
    dummies = tsp.fit("y ~ x + d | h | e ~ q", data, **options)
    monkeypatch.setattr(gram, "MOST_DENSE_LEVELS", 10)
    absorbed = tsp.fit("y ~ x + d | h | e ~ q", data, **options)
    assert absorbed.module.absorbed is not None
    absorbed.save(tmp_path / "model.tsp")
    for own in (absorbed, tsp.load(tmp_path / "model.tsp")):
        np.testing.assert_allclose(own.std_errors[1:4], dummies.std_errors[1:4], rtol=0.02)
        bands = (fit.predict(data[:5], alpha=0.05) for fit in (own, dummies))
        np.testing.assert_allclose(*bands, atol=0.005)


@pytest.mark.parametrize(("method", "peer"), [("probit", smf.probit), ("poisson", smf.poisson)])
def test_predictions_average_over_the_residuals(data, method, peer):
    result = tsp.fit("y ~ x + d + [e ~ q]", data, normalize="x", method=method)
    frame = data.assign(v=smf.ols("e ~ x + d + q", data).fit().resid)
    theirs, new = peer("y ~ x + d + e + v", frame).fit(disp=0), data[["x", "d", "e"]][:6]
    expected = [theirs.predict(frame.assign(**row)).mean() for _, row in new.iterrows()]
    np.testing.assert_allclose(result.predict(new), expected, rtol=2e-3)


@pytest.mark.parametrize("effects", ["", " + C(h)"])
def test_errors_of_averages_match_both_stages_stacked(data, effects):
    data = data.assign(h=np.arange(len(data)) % 4)
    data = data.assign(x=data["x"] + data["h"], q=data["q"] - data["h"])
    exogenous = pd.get_dummies(
        data[["x", "d"]].assign(one=1, h=data["h"].astype(str)), drop_first=True
    )
    w = torch.tensor(exogenous.iloc[:, : None if effects else 3].to_numpy(float))
    y, e, q = (torch.tensor(data[name].to_numpy(float)) for name in "yeq")
    q, width = torch.cat([w, q[:, None]], 1), w.shape[1] + 2

    def moments(theta):
        b, pi, averages = theta.split([width, q.shape[1], 4])
        v = e - q @ pi
        x = torch.cat([w, e[:, None], v[:, None]], 1)
        mean = torch.sigmoid(x @ b)
        at_one = torch.sigmoid(x @ b + b[-2] * (1 - e))
        values = torch.stack([mean * (1 - mean) * b[0], mean * (1 - mean) * b[-2], mean, at_one], 1)
        return torch.cat([x * (mean - y)[:, None], q * v[:, None], values - averages], 1)

    theta = torch.cat([y.new_zeros(width), torch.linalg.lstsq(q, e).solution, y.new_zeros(4)])
    for _ in range(10):
        bread = torch.func.jacrev(lambda theta: moments(theta).sum(0))(theta)
        theta = theta - torch.linalg.solve(bread, moments(theta).sum(0))
    expected = torch.linalg.solve(bread, moments(theta).T)[-4:].norm(dim=1)

    result = tsp.fit(f"y ~ x + d{effects} + [e ~ q]", data, normalize="x", method="logit")
    tables = [result.marginal_effects(variables=["x", "e"]), result.average_predictions()]
    tables.append(result.average_predictions(at={"e": 1.0}))
    found = np.concatenate([table["std_error"] for table in tables])
    np.testing.assert_allclose(found, expected, rtol=0.04)


def test_the_papers_variance_refuses_instruments(data):
    with pytest.raises(tsp.DataError, match="instruments need the default covariance"):
        tsp.fit("y ~ x + [e ~ q]", data, normalize="x", config={"covariance": {"subsamples": 5}})


def test_real_tables(data_dir):
    mroz = pd.read_parquet(data_dir / "mroz.parquet")
    formula = "inlf ~ educ + exper + expersq + age + kidslt6 + kidsge6 + [nwifeinc ~ huseduc]"
    # Sarrias (R Journal, 2023).
    published = pd.Series({"nwifeinc": -0.0368639, "residual(nwifeinc)": 0.0267092}) / 0.1702142
    probit = tsp.fit(formula, mroz, normalize="educ", method="probit")
    np.testing.assert_allclose(probit.params[published.index], published, rtol=1e-4)
    result = tsp.fit(formula, mroz, normalize="educ")
    assert ((result.params - published).dropna().abs() < result.std_errors[published.index]).all()


SQUARES = " + I(age**2) + I(educ**2)"


def test_weak_instruments_warn_and_leave_the_normalised_covariate_unblamed():
    random = np.random.default_rng(0)
    x, q, v, noise = random.normal(size=(4, 3000))
    e = 3 * x + 0.01 * q + v
    data = pd.DataFrame({"y": 0.2 * x - 0.1 * e + v + noise > 0, "x": x, "e": e, "q": q})
    effects = []
    for name in ("x", "e"):
        with pytest.warns(tsp.DataWarning) as seen:
            result = tsp.fit("y ~ x + [e ~ q]", data, normalize=name, progress=False)
        said = " ".join(str(warning.message) for warning in seen)
        assert result.converged and "weak instruments leave no covariate" in said
        assert np.isinf(result.conf_int(method="fieller").loc["residual(e)"]).any()
        effects.append(result.marginal_effects())
    gaps = (effects[0]["effect"] - effects[1]["effect"]) / effects[0]["std_error"]
    assert gaps.abs().max() < 0.1
    strong = data.assign(e=e + q, idle=random.normal(size=3000))
    with pytest.warns(tsp.DataWarning, match="'idle' is weak.*normalise '[^']*' instead"):
        tsp.fit("y ~ x + idle + [e ~ q]", strong, normalize="idle", progress=False)


@pytest.mark.parametrize(
    ("squares", "cubes"),
    [("", ""), (SQUARES, ""), (SQUARES, " + I(age**3) + I(educ**3) + age:educ")],
)
@pytest.mark.filterwarnings("ignore::torch_semiparam.DataWarning")
def test_weak_instruments_on_a_real_count(data_dir, squares, cubes):
    covariates = "price + restaurant + income + age + educ + famsize + race" + squares
    instruments = "lagprice + reslgth" + cubes
    data = pd.read_parquet(data_dir / "cigmales.parquet")
    with pytest.warns(tsp.DataWarning, match="instruments are weak"):
        result = tsp.fit(f"cigarettes ~ {covariates} + [habit ~ {instruments}]", data)
    assert result.converged
    assert ("even the sign" in repr(result)) == (bool(squares) and not cubes)
