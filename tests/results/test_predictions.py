import lightning.pytorch as pl
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from formulaic import model_matrix
from torch.utils.data import DataLoader, TensorDataset

import torch_semiparam as tsp
from torch_semiparam.equation.spline import link_basis
from torch_semiparam.smoothing.table import interpolate

FORMULA = "y ~ x + w + C(g) + C(g):w + C(region)"
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_parametric_intervals_match_statsmodels(fit, people, family):
    model = getattr(smf, family)(FORMULA, people).fit(disp=0, cov_type="HC0")
    expected = model.get_prediction(people[:200]).summary_frame(alpha=0.1)
    ours = fit(FORMULA, method=family).predict(people[:200], alpha=0.1)
    np.testing.assert_allclose(ours, expected[["predicted", "ci_lower", "ci_upper"]], atol=1e-6)


def test_spline_intervals_match_the_delta_method_by_autograd(fit, people):
    formula = "y ~ x + w + d + d:w + income"
    result = fit(formula)
    head, link = result.module, result.module.link
    rows = people[result.predict(people).between(0.3, 0.7)].index[:20]
    x = torch.tensor(
        model_matrix(formula, people).rhs.loc[rows, result.params.index].to_numpy(float)
    )

    def mean(beta, gamma):
        index = head.index(x).detach() + (x - head.centre)[:, 1:] @ (beta - head.beta.detach())
        own, shift, stretch = gamma[:-2], *gamma[-2:]
        index = index - shift - stretch * (index - link.location)
        return interpolate((own @ link_basis(link.spline_knots)).sigmoid(), link.standardise(index))

    a, b = torch.autograd.functional.jacobian(mean, (head.beta.detach(), link.gamma))
    variance = a @ head.covariance @ a.T + b @ (link.covariance + link.bias) @ b.T
    variance += 2 * b @ link.cross_covariance @ a.T
    band = result.predict(people.loc[rows], alpha=0.05)
    np.testing.assert_allclose(
        (band["upper"] - band["lower"]) / 2, 1.96 * variance.diag().sqrt(), rtol=0.02
    )


def test_rows_keep_their_labels_and_gaps(result, people):
    new = people[:4].set_axis(list("aabc")).assign(x=[0, np.nan, 1, 2])
    for found in (result.predict(new).to_frame(), result.predict(new, alpha=0.05)):
        assert list(found.index) == list("aabc")
        assert found.isna().all(axis=1).tolist() == [False, True, False, False]
    assert result.predict(new[:0], alpha=0.05).shape == (0, 3)
    with pytest.raises(tsp.DataError, match="alpha"):
        result.predict(new, alpha=95)


def test_a_gap_in_an_interaction_gives_nan(result, people):
    assert result.predict(people[:2].assign(w=[0, np.nan])).isna().tolist() == [False, True]


def test_a_matrix_comes_back_as_its_own_kind(people):
    x = people[["x", "w"]]
    result = tsp.fit_arrays(x, people["y"], progress=False)
    series, array = result.predict(x), result.predict(x.to_numpy())
    tensor = result.predict(torch.tensor(x.to_numpy()).float())
    assert (type(series), type(array), tensor.dtype) == (pd.Series, np.ndarray, torch.float32)
    np.testing.assert_allclose(tensor, array, atol=1e-5)


def test_bands_do_not_depend_on_the_baseline(fit, people):
    frame = people.assign(g=people["g"].mask(people.index < 30, "rare"))
    fits = [fit(f"y ~ x + w + C(g, contr.treatment(base={b!r}))", frame) for b in ("a", "rare")]
    for band in (lambda r: r.link(), lambda r: r.predict(frame[30:], alpha=0.05)):
        usual, rare = map(band, fits)
        assert usual["lower"].min() >= 0 and usual["upper"].max() <= 1
        np.testing.assert_allclose(
            rare.eval("upper - lower"), usual.eval("upper - lower"), rtol=0.1
        )


def test_the_link_band_is_the_interval_of_a_typical_row(fit):
    result = fit("visits ~ x + w")
    link, w = result.link(), float(result.module.centre[1])
    rows = pd.DataFrame({"x": link["index"] - result.params["w"] * w, "w": w})
    np.testing.assert_allclose(
        result.predict(rows, alpha=0.05), link.drop(columns="index"), rtol=1e-6
    )


@pytest.mark.filterwarnings("ignore")
def test_a_model_trained_on_a_users_own_loader(people, tmp_path):
    x, y = torch.tensor(people[["x", "w", "d"]].to_numpy()), torch.tensor(people["y"].to_numpy())
    model = tsp.MonotoneIndexModel(3)
    with pytest.raises(tsp.DataError, match="not been trained"):
        tsp.Result.from_model(model)
    callbacks = [
        tsp.BurnIn(),
        tsp.PolyakAveraging(),
        tsp.StableMeanStopping(),
        tsp.SubsampleCovariance(),
    ]
    trainer = pl.Trainer(
        max_steps=200, callbacks=callbacks, enable_checkpointing=False, accelerator="cpu", **QUIET
    )
    trainer.fit(model, DataLoader(TensorDataset(x, y.double()), batch_size=2000))
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    tsp.Result.from_model(tsp.MonotoneIndexModel.load_from_checkpoint(tmp_path / "last.ckpt")).save(
        tmp_path / "model.tsp"
    )

    result, expected = tsp.load(tmp_path / "model.tsp"), tsp.fit_arrays(x, y, progress=False)
    assert "Brier score" in repr(result)
    torch.testing.assert_close(result.predict(x), expected.predict(x), atol=0.01, rtol=0)
    pd.testing.assert_frame_equal(
        result.marginal_effects(x).iloc[:, :3], expected.marginal_effects().iloc[:, :3], rtol=0.03
    )
    assert result.specification_test(data=(x, y)) == expected.specification_test()


@pytest.mark.filterwarnings("ignore")
def test_a_run_without_standard_errors_says_so(people, tmp_path):
    def squash(values):
        return np.tanh(values)

    model = tsp.MonotoneIndexModel()
    table = tsp.TabularDataModule("y ~ x + squash(w)", people, context={"squash": squash})
    trainer = pl.Trainer(max_steps=10, enable_checkpointing=False, accelerator="cpu", **QUIET)
    trainer.fit(model, table)
    result = tsp.Result.from_model(model)
    assert "none were estimated" in repr(result)
    assert result.link()["lower"].isna().all() and result.plot_link().axes
    assert result.marginal_effects(people)["std_error"].isna().all()
    for call in (lambda: result.predict(people, alpha=0.05), lambda: result.wald_test("x")):
        with pytest.raises(tsp.DataError, match="SubsampleCovariance"):
            call()

    trainer.save_checkpoint(tmp_path / "last.ckpt")
    again = tsp.MonotoneIndexModel.load_from_checkpoint(tmp_path / "last.ckpt")
    assert repr(tsp.Result.from_model(again)) == repr(result)
    with pytest.raises(tsp.DataError, match="squash"):
        tsp.Result.from_model(again).predict(people)
    restored = tsp.Result.from_model(again, context={"squash": squash})
    assert restored.predict(people).equals(result.predict(people))


@pytest.mark.parametrize("dtype", ["datetime64[s]", "datetime64[ns, Europe/Rome]", "m8[s]"])
def test_a_trend_in_dates_has_an_effect_per_day(fit, people, dtype):
    elapsed = pd.to_timedelta(people["firm"], "D")
    dates = elapsed if dtype == "m8[s]" else pd.Timestamp("2021-01-01") + elapsed
    dates = dates.dt.tz_localize("Europe/Rome") if "Rome" in dtype else dates
    frame = people.assign(day=dates.astype(dtype))
    dated, numbered = (
        fit(f"y ~ x + bs({term}, df=4)", frame, method="logit").marginal_effects().iloc[1]
        for term in ("days(day)", "firm")
    )
    assert dated["change"] == "per day"
    for column in ("effect", "std_error"):
        assert dated[column] == pytest.approx(numbered[column], rel=1e-3)
