import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout

import torch_semiparam as tsp
from tests.samples import fit, grouped, small


def events(folder, run="version_0"):
    (file,) = (folder / run).glob("events.*")
    return EventAccumulator(str(file)).Reload()


def test_paths_are_read_back_by_name_in_the_users_units(tmp_path):
    data = grouped(80_000).eval("b = b * 1000").rename(columns={"b": "<b>|é"})
    result = fit("y ~ a + `<b>|é` + c + C(g)", data, normalize="a", log_dir=tmp_path)
    log = events(tmp_path)
    for name, value in result.params[1:].items():
        path = log.Scalars(f"coefficients/{name}")
        assert [point.step for point in path] == list(range(len(path))) and len(path) > 2
        assert path[0].value != path[-1].value == pytest.approx(value, rel=1e-6)
        assert log.Scalars(f"averages/{name}")[-1].value == pytest.approx(value, rel=1e-6)
    distance = log.Scalars("run/distance")
    assert distance[0].value > 0.02 > distance[-1].value
    assert log.Scalars("run/burnt_in")[-1].value == 1 and log.Scalars("run/bandwidth")[0].value > 0
    squares = (data.y - result.predict(data)) ** 2
    assert log.Scalars("run/loss")[-1].value == pytest.approx(squares.mean(), rel=0.02)
    settings = log.Tensors("settings/text_summary")[0].tensor_proto.string_val[0].decode()
    assert "| method | kmbgd |" in settings and "| smoothing.order | 6 |" in settings
    table = log.Tensors("estimates/text_summary")[0].tensor_proto.string_val[0].decode()
    assert f"{result.std_errors['c']:.4g}" in table and "<b>" not in table


@pytest.mark.filterwarnings("ignore::torch_semiparam.ConvergenceWarning")
def test_a_long_run_thins_its_log_and_marks_burn_in(tmp_path):
    config = {"batch_size": 200, "burn_in": 333, "trainer": {"max_steps": 400}}
    config["solver"] = {"precondition": False, "anchor_every": None}
    result = tsp.fit_arrays(*small(2000), config=config, log_dir=tmp_path, progress=False)
    log = events(tmp_path)
    assert len(log.Scalars("coefficients/x1")) < 130
    marks = {point.step: point.value for point in log.Scalars("run/burnt_in")}
    assert (marks[333], marks[334]) == (0, 1)
    np.testing.assert_allclose(log.Scalars("averages/x1")[-1].value, result.params["x1"], rtol=1e-6)


@pytest.mark.parametrize("method", ["kmbgd", "akmbgd"])
def test_a_chart_joins_each_path_to_its_average_and_band_and_the_link_is_drawn(tmp_path, method):
    options = {"method": method, "log_dir": tmp_path, "config": {"batch_size": 1000}}
    result = tsp.fit_arrays(*small(40_000), names=["a", "b", "log(c)"], progress=False, **options)
    log = events(tmp_path)
    (event,) = log.Tensors("custom_scalars__config__")
    alone, beside = Layout.FromString(event.tensor_proto.string_val[0]).category
    assert [chart.title for chart in alone.chart] == ["log(c)", "b"]
    for chart in [*alone.chart, *beside.chart]:
        (band,) = chart.margin.series  # with two, other models' runs would have "Missing Tags"
        tags = band.value, band.lower, band.upper
        # Or the browser leaves the chart empty.
        (steps,) = {tuple(point.step for point in log.Scalars(tag)) for tag in tags}
        assert len(steps) == len(set(steps)) > 2 and "(" not in "".join(tags)
        assert log.Scalars(band.value)[-1].value == pytest.approx(result.params[chart.title])
        ends = [log.Scalars(tag)[-1].value for tag in (band.lower, band.upper)]
        error = result.std_errors[chart.title]
        np.testing.assert_allclose(ends, result.conf_int().loc[chart.title], atol=0.1 * error)
    # The path is in a run of its own, and so has its own colour.
    path = events(tmp_path, "version_0/iterates").Scalars(beside.chart[1].margin.series[0].value)
    assert [point.value for point in path] == [p.value for p in log.Scalars("coefficients/b")]
    assert 0.1 < log.Scalars("run/loss")[-1].value < 0.2
    assert len({image.step for image in log.Images("link")}) > 1
