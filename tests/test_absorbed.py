"""Many levels: the absorbed fit against the one with full matrices, and against other tools."""

import copy
import pickle
from contextlib import contextmanager
from functools import cache, cached_property
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from statsmodels.api import families

import torch_semiparam as tsp
from tests.data.tables import Streamed, everything, expanded, make, on_ranks
from tests.samples import fit, gap
from torch_semiparam.core.design import Design
from torch_semiparam.core.gram_sums import AbsorbedSum, project
from torch_semiparam.core.sparse import times
from torch_semiparam.core.two_level import TwoLevel, _shared
from torch_semiparam.data.prepare import Spec, prepare
from torch_semiparam.inference.conclusion import conclude
from torch_semiparam.parametric import glm
from torch_semiparam.variance.subsamples import Variance

pytestmark = pytest.mark.filterwarnings("ignore::torch_semiparam.DataWarning")
# The link's knots follow the coefficients, so errors compare to 1% only at the same root.
TO_THE_ROOT = {"config": {"stopping": {"tolerance": 2e-4}}}


def panel(units, periods, firms=20, moves=0.3, seed=0):
    random, n = np.random.default_rng(seed), units * periods
    data = pd.DataFrame(random.normal(size=(n, 3)), columns=["a", "b", "c"])
    data["g"], data["t"] = np.divmod(np.arange(n), periods)
    spell = ((random.random(n) < moves) | (data.t == 0)).cumsum()
    data["f"] = random.integers(firms, size=n + 1)[spell]
    effects = 0.5 * random.normal(size=units)[data.g] + 0.3 * random.normal(size=firms)[data.f]
    data["a"] += effects
    index = data.a + 0.5 * data.b - 0.5 * data.c + effects
    return data.assign(
        y=1 * (index > random.logistic(size=n)),
        count=random.poisson(np.exp(index / 3)),
        level=index + random.normal(size=n),
        w=random.uniform(0.5, 2, n),
        k=random.integers(30, size=n),
    )


@contextmanager
def levels_absorbed(over, border=600):
    with (
        mock.patch("torch_semiparam.core.gram.MOST_DENSE_LEVELS", over),
        mock.patch("torch_semiparam.core.gram_sums._MOST_BORDER", border),
    ):
        yield


def both_ways(work, border=600):
    with levels_absorbed(10, border):
        absorbed = work()
    with levels_absorbed(10**9):
        return absorbed, work()


@cache
def wide():
    data = panel(9000, 6)
    return data, fit(
        "y ~ a + b + c | g + t", pd.concat([data, data.assign(g=data.g + 9000)[:9000]])
    )


@pytest.mark.parametrize(
    ("formula", "border", "options"),
    [
        ("y ~ a + b + c + C(g)", 600, {}),
        ("y ~ a + b + c | g + f + t", 0, {"weights": "w", "cluster": "g", "vcov": "CR1"}),
        ("count ~ a + b + C(t) + c:C(f) | g", 5, {"cluster": "k"}),
        ("level ~ a + b + c | g + f", 600, {"method": "sbgd"}),
        ("y ~ a + b + c | g + f", 0, {"method": "probit", "cluster": "g", "vcov": "CR1"}),
    ],
)
def test_absorbing_changes_no_answer(formula, border, options):
    data = panel(150, 20)
    options = options | TO_THE_ROOT
    absorbed, full = both_ways(lambda: fit(formula, data, normalize="a", **options), border)
    assert absorbed.module.absorbed is not None and full.module.absorbed is None
    assert absorbed.converged and gap(full, absorbed) < 0.05
    np.testing.assert_allclose(absorbed.std_errors[:3], full.std_errors[:3], rtol=0.01)
    np.testing.assert_allclose(np.diag(absorbed.cov)[1:], absorbed.std_errors[1:] ** 2, rtol=1e-3)
    effects = [r.marginal_effects(variables=["a", "b"])["std_error"] for r in (absorbed, full)]
    np.testing.assert_allclose(*effects, rtol=0.01)
    if "cluster" not in options:
        np.testing.assert_allclose(absorbed.std_errors, full.std_errors, rtol=0.01)
        for rows in (data[:5], data[:400]):  # by a solve for each row, and from the full matrix
            bands = [r.predict(rows, alpha=0.05).eval("upper - lower") for r in (absorbed, full)]
            np.testing.assert_allclose(*bands, rtol=0.03)


@pytest.mark.parametrize("method", ["kmbgd", "probit"])
def test_two_ways_add_up_from_dummy_fits_clustered_one_way(method, tmp_path):
    data = panel(150, 20).eval("both = 30 * g + k")

    def fitted(cluster):
        options = {"method": method, "cluster": cluster, "vcov": "CR1", **TO_THE_ROOT}
        return fit("y ~ a + b + c | g + f", data, normalize="a", **options)

    def variances(result):
        effects = result.marginal_effects(variables=["a", "b"])["std_error"]
        return np.square([*result.std_errors[1:3], *effects])

    result, ways = fitted(["g", "k"]), [variances(fitted(way)) for way in ("g", "k", "both")]
    # Levels cost degrees of freedom unless they lie within clusters, as those of g do in two ways.
    levels = len(result.fixed_effects()["g"]) - 1
    spare = result.nobs - len(result.fixed_effects()["f"]) + 1
    ways[1:] = [way * (spare - levels) / spare for way in ways[1:]]
    np.testing.assert_allclose(variances(result), ways[0] + ways[1] - ways[2], rtol=0.02)
    assert (result.std_errors[1:] > 0).all() and result.link().notna().all(axis=None)


@pytest.mark.parametrize(
    ("outcome", "method", "family"),
    [("y", "logit", "Binomial"), ("count", "poisson", "Poisson"), ("level", "ols", "Gaussian")],
)
def test_baselines_match_dummies_in_statsmodels(outcome, method, family):
    data, formula = panel(60, 40), f"{outcome} ~ a + b + c + C(g) + C(f)"
    with levels_absorbed(10, border=0):
        ours = fit(formula, data, normalize="a", method=method)
    theirs = smf.glm(formula, data, family=getattr(families, family)()).fit(cov_type="HC0")
    ratios = theirs.params / theirs.params["a"]
    np.testing.assert_allclose(ours.params, ratios[ours.params.index], rtol=1e-6, atol=1e-7)
    gradient = np.array([-ratios["b"], 1]) / theirs.params["a"]
    variance = gradient @ theirs.cov_params().loc[["a", "b"], ["a", "b"]] @ gradient
    assert ours.std_errors["b"] == pytest.approx(variance**0.5, rel=1e-5)


@pytest.mark.parametrize("border", [0, 600])
@pytest.mark.parametrize(
    "terms",
    [
        "a + of_unit + C(g)",
        "a + b + of_both + C(g) + C(f)",
        "a + C(industry) + C(f) + C(g)",
        "a + C(g) + C(island_firm)",
        "a + C(g) + C(t) + C(cohort_age)",
        "a + C(g) + of_unit:C(t) + of_unit:C(cohort)",
    ],
)
def test_the_same_columns_are_found_redundant(terms, border):
    data = panel(80, 8, moves=0.2).eval("""
        of_unit = sin(g)
        of_both = b + sin(g) + cos(f)
        industry = f // 4
        island_firm = f + 100 * (g % 3)
        cohort = g % 5
        cohort_age = t + cohort
    """)
    absorbed, full = both_ways(lambda: make(f"level ~ {terms}", data), border)
    assert absorbed.report.dropped_columns.keys() == full.report.dropped_columns.keys() != set()
    x = np.c_[expanded(everything(absorbed).x), np.ones(len(data))]
    assert np.linalg.matrix_rank(x) == x.shape[1]
    for name in {"of_unit", "of_both"} & full.report.dropped_columns.keys():
        assert absorbed.report.dropped_columns[name] == full.report.dropped_columns[name]


@pytest.mark.parametrize("effects", ["g", "g + f"])
@pytest.mark.parametrize(
    ("column", "dropped"),
    [("c", False), ("a - 2 * b + sin(g)", True), ("sin(g) + 1e-7 * c", True), ("sin(f)", None)],
)
def test_the_order_of_the_rows_decides_no_redundancy(effects, column, dropped):
    data = panel(700, 6, firms=700).eval(f"d = {column}")
    for rows in (data, data.sample(frac=1, random_state=0)):
        found = make(f"level ~ a + b + d | {effects}", rows).report.dropped_columns
        assert ("d" in found) == ("f" in effects if dropped is None else dropped)


@pytest.mark.parametrize("patience", [0, 300])
def test_a_long_chain_of_firms_is_solved_exactly(patience):
    data = panel(1200, 4).eval("f = g // 2 + (t == 3)")
    with mock.patch.multiple("torch_semiparam.core.schur", _CHEAP_FACTOR=0, _PATIENCE=patience):
        rows = make("level ~ a | g + f", data).rows
        found = project(rows, torch.zeros(1).double(), lambda b: 1 + b.y**2, lambda b: b.y[None])[0]
    batch = rows.take_all()
    residual = (batch.y - batch.x.matvec(found[:-1]) - found[-1]) * (1 + batch.y**2)
    assert batch.x.rmatvec(residual).abs().max() < 1e-4 and residual.abs().mean() > 0.1


def three_way(sides=24, years=8):
    data = panel(sides * sides, years).eval(f"i = g // {sides} \n j = g % {sides}")
    return data[data.i != data.j].sample(frac=0.9, random_state=0)


def sparse_products(formula, data, border, **changes):
    """Fit least squares by conjugate gradients; return their products, the score and the error."""
    counted = mock.Mock(wraps=times)
    with by_conjugate_gradients(border):
        rows = make(formula, data).rows
        with (
            mock.patch("torch_semiparam.core.schur.times", counted),
            mock.patch.multiple("torch_semiparam.core.two_level", **changes),
        ):
            found = project(rows, torch.zeros(1).double(), lambda b: b.y**0, lambda b: b.y[None])
    batch = rows.take_all()
    residual = batch.y - batch.x.matvec(found[0, :-1]) - found[0, -1]
    return counted.call_count, batch.x.rmatvec(residual).abs().max(), residual.abs().mean()


def test_groups_save_iterations_with_pairs_beside_two_sets_by_year():
    def products(**changes):
        formula = "level ~ a | g + i^t + j^t"
        count, score, error = sparse_products(formula, three_way(), 10, **changes)
        assert score < 1e-4 and error > 0.1
        return count

    together, apart = products(_MOST_GROUPS=600), products(_MOST_GROUPS=0)
    assert together < apart < products(_linked_groups=lambda *_: None)


def gravity(sides=14, years=7):
    """Flows over ten orders of magnitude, a tenth of them 0."""
    data, random = three_way(sides, years), np.random.default_rng(0)
    sizes, pairs = 2 * random.normal(size=sides), 2 * random.normal(size=sides**2)
    mean = np.exp(sizes[data.i] + sizes[data.j] + pairs[data.g] + 0.3 * data.a)
    return data.assign(flow=mean * random.gamma(2, size=len(data)) * (data.b > -1.3))


@contextmanager
def by_conjugate_gradients(border=0):
    with (
        levels_absorbed(10, border),
        mock.patch.multiple("torch_semiparam.core.schur", _MOST_FILL=0, _SMALL=0),
    ):
        yield


def newton_steps(data, **changes):
    """Fit flows; return the coefficients, the steps, and the preconditioners that were built."""
    sums = mock.Mock(wraps=glm.newton_sums)
    with by_conjugate_gradients():
        rows = make("flow ~ a | g + i^t + j^t", data).rows
        with (
            mock.patch.multiple(glm, newton_sums=sums, **changes),
            mock.patch.object(TwoLevel, "of", wraps=TwoLevel.of) as built,
        ):
            fit = glm.fit_parametric(rows, "poisson", torch.zeros(1).double(), tolerance=1e-6)
    batch = rows.take_all()
    residual = batch.y - (batch.x.matvec(fit.coefficients[:-1]) + fit.coefficients[-1]).exp()
    assert fit.drift is None and batch.x.rmatvec(residual).abs().max() < 1e-7 * batch.y.sum()
    return fit.coefficients, sums.call_count, built.call_count


def test_a_first_guess_by_levels_saves_steps_on_flows_of_all_sizes():
    data = gravity()

    def by_mean(*_):
        return lambda block: ((block.y + data.flow.mean()) / 2).log()

    found, steps, _ = newton_steps(data)
    expected, more, _ = newton_steps(data, guess_by_levels=by_mean)
    assert steps < more and abs(found[0] - expected[0]) < 1e-8


@pytest.mark.parametrize("units", [30, 600])
@pytest.mark.parametrize("size", [1e4, 1e6, 1e9])
def test_rounding_in_large_counts_is_not_taken_for_a_separation(size, units):
    for seed in range(8):
        data, random = panel(units, 4, seed=seed), np.random.default_rng(seed)
        data["y"] = random.poisson(size * np.exp(data.a + 4 * random.normal(size=units)[data.g]))
        result = fit("y ~ a + b | g", data, method="poisson", normalize=False)
        assert result.converged and abs(result.params["a"] - 1) < size**-0.5


def test_the_preconditioner_is_kept_between_newton_steps_at_no_cost_to_the_fit():
    kept, steps, built = newton_steps(gravity())
    fresh, fresh_steps, rebuilt = newton_steps(gravity(), _STALE=0.0)
    assert built < rebuilt == fresh_steps and steps <= fresh_steps + 1
    torch.testing.assert_close(kept, fresh, atol=1e-5, rtol=0)


def test_a_separation_among_three_sets_is_found_under_a_kept_preconditioner():
    data = gravity().eval("shut = (flow == 0) * abs(c)")
    with by_conjugate_gradients():
        rows = make("flow ~ a + shut | g + i^t + j^t", data).rows
        fit = glm.fit_parametric(rows, "poisson", torch.zeros(2).double(), tolerance=1e-6)
    assert fit.drift is not None and fit.drift[1] < -1


def test_years_in_which_exporters_rise_as_importers_fall_are_solved_for_at_once():
    def products(**changes):
        with mock.patch("torch_semiparam.data.formula.terms.MAX_COLUMNS", 100):  # coded by cell
            return sparse_products("flow ~ a | i^j + i^t + j^t", gravity(20, 12), 0, **changes)[0]

    def unsigned(labels, values):
        return _shared(labels, values * (values >= 0).all())

    assert products(_shared=_shared) < 0.75 * products(_shared=unsigned)


@pytest.mark.parametrize("method", ["kmbgd", "poisson"])
@pytest.mark.parametrize("cluster", [None, "k", "many"])
def test_errors_of_all_levels_in_blocks_are_those_of_the_whole_matrix(method, cluster):
    data = panel(520, 10, firms=40).assign(many=np.arange(5200) % 5190)
    with levels_absorbed(10, 0):
        results = [
            fit("count ~ a + b | g + f", data, normalize="a", method=method, cluster=cluster)
            for _ in range(2)
        ]
    errors = results[0].std_errors
    assert errors.notna().sum() > 500
    np.testing.assert_allclose(errors[1:], np.sqrt(np.diag(results[1].cov))[1:], rtol=1e-6)


@pytest.mark.parametrize("border", [0, 10])
@pytest.mark.parametrize("terms", ["i^t + j^t + g", "i + j + sum", "g + i^t + j^t + sum^t"])
@pytest.mark.parametrize("share", [1.0, 0.4])
def test_levels_that_three_sets_span_together_are_found(terms, border, share):
    data = three_way().eval("sum = i + j").sample(frac=share, random_state=0)
    with levels_absorbed(10, border):
        found = make(f"level ~ a | {terms}", data)
    x = np.c_[expanded(everything(found).x), np.ones(len(data))]
    sets = [data.groupby(term.split("^")).ngroup() for term in terms.split(" + ")]
    dummies = np.c_[data.a, *(pd.get_dummies(own) for own in sets)].astype(float)
    assert np.linalg.matrix_rank(x) == x.shape[1] == np.linalg.matrix_rank(dummies)


def test_a_rare_level_that_large_sets_span_is_found_among_many_rows():
    # Its sum of squares is so small a share of the table's that any ridge on the latter hides it.
    random, n = np.random.default_rng(0), 200_000
    g, f = random.integers(1, 700, size=(2, n))
    g[:4], f[:2], f[2:4] = 0, 0, 700  # a unit that alone has two firms, one of them the baseline
    f[4], g[4] = 700, 0
    data = pd.DataFrame({"g": g, "f": f, "a": random.normal(size=n), "rare": 1.0 * (f == 0)})
    found = make("level ~ a + rare | g + f", data.assign(level=random.normal(size=n)))
    assert "rare" in found.report.dropped_columns


@pytest.mark.parametrize("border", [0, 25])
@pytest.mark.parametrize("dense", ["a", "a + b", "a + b + w"])
def test_the_compiled_loop_gives_the_sums_of_torch(dense, border):
    rows = make(f"level ~ {dense} + C(t) + c:C(f) + c:C(k) | g + k", panel(150, 8)).rows
    batch, random = rows.take_all(), torch.Generator().manual_seed(0)
    weight, rise = torch.rand(2, len(batch), generator=random, dtype=torch.float64)
    lower = torch.randint(3, rise.shape, generator=random)
    hats = Design.of_terms(batch.x.dense[:, :0], [(lower, 1 - rise), (lower + 1, rise)], 4)
    columns = np.c_[expanded(batch.x), expanded(hats)]
    for fewest in (0, 10**9):
        with (
            levels_absorbed(10, border),
            mock.patch("torch_semiparam.core.fused.FEWEST_ROWS", fewest),
        ):
            sums = AbsorbedSum(rows, extra=4)
            sums.add(batch.x, weight, hats)
        expected = columns.T * weight.numpy() @ columns
        np.testing.assert_allclose(sums.total(rows.group).matrix(), expected, atol=1e-9)


def test_rows_that_two_effects_predict_together_are_dropped(tmp_path):
    data = panel(600, 10).eval("f = f % 2 + 2 * (g % 2)")
    bridges = pd.DataFrame({"g": [0, 2], "f": [3, 2], "y": 1, "a": 0.0, "b": 0.0})
    result = fit("y ~ a + b | g + f", pd.concat([data, bridges], ignore_index=True), normalize="a")
    assert result.converged and gap(result, fit("y ~ a + b | g + f", data, normalize="a")) < 1e-6
    assert np.isfinite(result.marginal_effects(variables=["a", "b"])["std_error"]).all()
    result.save(tmp_path / "model.tsp")
    with pytest.warns(tsp.DataWarning, match="not linked"):
        assert tsp.load(tmp_path / "model.tsp").predict(bridges).isna().all()


@pytest.mark.parametrize(("outcome", "constant"), [("abs(level)", 0.0), ("(1 + tanh(a)) / 2", 1.0)])
def test_a_level_at_a_bound_is_dropped_for_amounts_and_shares(outcome, constant):
    data = panel(20, 10).eval(f"y = {outcome}")
    data.loc[data.g == 3, "y"] = constant
    assert make("y ~ b | g", data).report.dropped_levels == {"C(g)": ["3"]}


def test_short_panels_with_heavy_tails_converge():
    data = panel(9000, 8)
    data["y"] = 1 * (data.a + data.b > np.random.default_rng(1).standard_cauchy(len(data)))
    result = fit("y ~ a + b | g", data, normalize="a")
    assert result.converged and abs(result.params["b"] - 1) < 4 * result.std_errors["b"]


@pytest.mark.parametrize("method", ["kmbgd", "poisson"])
def test_every_levels_error_is_the_root_of_the_covariances_diagonal(method):
    data = panel(1100, 10, firms=650, moves=0.8)
    result = fit("count ~ a + b | g + f", data, normalize="a", method=method)
    errors, few = result.std_errors, result.params.index[[1, 500, -1]]
    solved = [result.hypothesis(f"`{name}`")["std_error"].item() for name in few]
    np.testing.assert_allclose(errors[few], solved, rtol=1e-3)
    np.testing.assert_allclose(errors[1:] ** 2, np.diag(result.cov)[1:], rtol=1e-6)


def test_a_saved_model_keeps_every_level_while_they_can_be_listed(tmp_path):
    data = panel(520, 10)
    result = fit("count ~ a + b | g", data, normalize="a", checkpoint_dir=tmp_path)
    result.save(tmp_path / "model.tsp")
    model = tsp.MonotoneIndexModel.load_from_checkpoint(tmp_path / "last.ckpt")
    others = tsp.load(tmp_path / "model.tsp"), tsp.Result.from_model(model), copy.deepcopy(result)
    assert result.module.covariance.shape == (len(result.params) - 1,) * 2
    for other in (*others, pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(other.cov, result.cov, rtol=1e-6, atol=1e-12)
        np.testing.assert_allclose(other.link(), result.link(), rtol=1e-3)


def test_a_wider_model_keeps_its_covariates_and_link(tmp_path):
    data, result = wide()
    assert result.converged and result.module.covariance.numel() == 0
    assert result.predict(data[data.g == 1], alpha=0.05).notna().all(axis=None)
    result.save(tmp_path / "model.tsp")
    loaded = tsp.load(tmp_path / "model.tsp")
    np.testing.assert_allclose(loaded.cov, result.cov, rtol=1e-3, atol=1e-8)
    np.testing.assert_allclose(loaded.link(), result.link(), rtol=1e-3)
    np.testing.assert_allclose(loaded.predict(data), result.predict(data))
    joint = loaded.module.joint_covariance()
    assert joint.partial and joint.of_columns([100]).isnan().all()


def test_a_run_resumes_where_it_stopped(tmp_path):
    data, options = panel(520, 10), {"normalize": "a", "checkpoint_dir": tmp_path}
    with pytest.warns(tsp.ConvergenceWarning):
        fit("y ~ a + b | g + f", data, trainer={"max_steps": 1}, **options)
    resumed = fit("y ~ a + b | g + f", data, **options)
    assert resumed.converged and gap(resumed, fit("y ~ a + b | g + f", data, normalize="a")) < 1e-6


def unlocked_get(self, instance, owner=None):
    if instance is None:
        return self
    return vars(instance).setdefault(self.attrname, self.func(instance))


@pytest.mark.parametrize("cluster", [None, ["g", "k"]])
def test_disk_and_several_processes_give_the_same_covariance(cluster):
    data, formula = panel(520, 10).sample(frac=1, random_state=0), "y ~ a + b | g + f"
    spec = Spec(formula, normalize="a", cluster=cluster)
    result = fit(formula, data, normalize="a", cluster=cluster)
    optimizer = tsp.KMBGD(copy.deepcopy(result.module), data=prepare(spec, data).rows)
    optimizer.step()

    def errors(table):
        head, names = copy.deepcopy(result.module), table.encoding.names
        conclude(head, table.rows, optimizer.equation, Variance(), tolerance=1, names=names)
        return head.joint_covariance().of_columns([1, 2, 50]).diagonal().sqrt()

    expected = result.module.joint_covariance().of_columns([1, 2, 50]).diagonal().sqrt()
    # With no rows kept, their scores are summed into products, as for a table beyond memory.
    summed = mock.patch.multiple("torch_semiparam.variance.sampling", _MOST_KEPT=0, _ROWS_A_LEVEL=0)
    # Python 3.11 computes a cached property under one lock, at which the threads would deadlock.
    unlocked = mock.patch.object(cached_property, "__get__", unlocked_get)
    with summed, prepare(spec, Streamed(data)) as table:
        np.testing.assert_allclose(errors(table), expected, rtol=1e-3)
    with unlocked:
        parts = on_ranks(2, lambda group: errors(prepare(spec, data, group=group)))
    for part in parts:
        np.testing.assert_allclose(part.result(), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("outcome", "family"), [("y", "logit"), ("count", "poisson"), ("level", "ols")]
)
def test_the_link_is_tested_alike(outcome, family):
    data = panel(150, 20)

    def test(data):
        result = fit(f"{outcome} ~ a + b + c | g", data, normalize="a", method=family)
        return result.specification_test(family)

    absorbed, full = both_ways(lambda: test(data))
    assert absorbed.statistic == pytest.approx(full.statistic, abs=0.5) and full.pvalue > 0.01
    bent = data.assign(
        y=data.y * (data.k < 20), count=data["count"].clip(upper=2), level=np.tanh(data.level)
    )
    assert test(bent).pvalue < 0.01


def test_too_many_covariates_for_the_levels_are_refused():
    limit = mock.patch("torch_semiparam.data.checks.collinear_absorbed._MOST_CROSSED", 1000)
    with (
        limit,
        pytest.raises(tsp.DataError, match=r"3 other columns beside 519 levels of 'C\(g\)'"),
    ):
        make("level ~ a + b + c | g", panel(520, 4))
