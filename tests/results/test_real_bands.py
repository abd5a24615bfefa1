"""Errors that pass through the link, on real tables with units or heavy tails."""

import json

import numpy as np
import pandas as pd
import pytest

import torch_semiparam as tsp

pytestmark = pytest.mark.filterwarnings("ignore::torch_semiparam.DataWarning")


def textbook(data_dir, name, **options):
    model = json.loads((data_dir / "textbook/models.json").read_text())[name]
    table = pd.read_parquet(data_dir / f"textbook/{name}.parquet")
    if options.pop("by_row", False):
        options["cluster"] = np.arange(len(table))
    return tsp.fit(model["formula"], table, progress=False, **options)


def test_unit_effects_are_about_as_certain_as_the_parametric_ones(data_dir):
    ours, linear = (textbook(data_dir, "psid_fe", method=m) for m in ("kmbgd", "ols"))
    ratios = ours.marginal_effects()["std_error"] / linear.marginal_effects()["std_error"]
    assert ratios.between(0.5, 3).all()


@pytest.mark.parametrize("name", ["charity", "ames"])
def test_the_band_is_that_of_clusters_of_one_row(data_dir, name):
    bands = [textbook(data_dir, name, by_row=by_row).link() for by_row in (False, True)]
    np.testing.assert_allclose(*(band["upper"] - band["lower"] for band in bands), rtol=0.1)


@pytest.mark.parametrize("name", ["charity", "ames"])
def test_one_pass_gives_about_the_same_band(data_dir, name):
    bands = [textbook(data_dir, name, method=method).link() for method in ("akmbgd", "kmbgd")]
    ours, default = (band["upper"] - band["lower"] for band in bands)
    assert (ours / default).between(0.5, 2).mean() > 0.95 and ours.min() > 0
