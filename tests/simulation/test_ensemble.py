import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx

import phsim as ph
from phsim.simulation import parallel
from tests.systems import decay

RATES = np.linspace(0.1, 1, 12)
TIMES = [0, 1, 2]


def study(**options):
    return ph.ensemble(decay().compile(), TIMES, {"k": RATES}, values={"S": 2}, **options)


def doubled_or_dead(fatal, item):
    if item == fatal:
        os._exit(1)
    return 2 * item


def check_death_is_survived(results):
    assert isinstance(results.pop(3), ph.SolveError)
    assert results == [0, 2, 4, 8, 10]


def test_runs_by_times():
    result = study()
    assert result["S"] == approx(2 * np.exp(-np.outer(RATES, TIMES)), rel=1e-6)
    assert result.failed == []


def test_every_executor_gives_the_same_numbers():
    spawned = ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn"))
    for executor in (ThreadPoolExecutor(2), spawned):
        with executor:
            assert np.array_equal(study(executor=executor)["S"], study()["S"])


def test_the_default_pool_survives_a_worker_that_dies(monkeypatch):
    monkeypatch.setattr(parallel, "_run_here", lambda *_: None)
    assert study()["S"] == approx(2 * np.exp(-np.outer(RATES, TIMES)), rel=1e-6)
    check_death_is_survived(parallel.run_all(doubled_or_dead, 3, range(6)))


def test_a_dask_cluster_survives_a_worker_that_dies():
    distributed = pytest.importorskip("distributed")
    import dask

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(host="127.0.0.1", silence_logs=50, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert np.array_equal(study(executor=client)["S"], study()["S"])
        check_death_is_survived(parallel.run_all(doubled_or_dead, 3, range(6), executor=client))


def test_a_failed_member_does_not_end_the_rest():
    m = ph.System("runaway")
    x = m.state("x", 1.0)
    m.equation(ph.der(x), m.parameter("a", 0.0) * x**2)
    result = ph.ensemble(m.compile(), TIMES, {"a": [0.25, 1.0, np.nan, 0.0]}, outputs=["1 / x"])
    assert result.failed == [1, 2]
    assert "'x' blows up" in result.errors[1]
    assert result["1 / x"][[0, 3], -1] == approx([0.5, 1], rel=1e-5)
    assert np.isnan(result["1 / x"][1]).all()
    with pytest.raises(ph.ModelError, match="outputs="):
        result["x"]


@pytest.mark.parametrize(
    ("samples", "expected"),
    [({"k": [1, 2], "u": [1]}, "equally long"), ({"kk": [1]}, "Did you mean 'k'"), ({}, "samples")],
)
def test_bad_samples(samples, expected):
    with pytest.raises(ph.ModelError, match=expected):
        ph.ensemble(decay().compile(), TIMES, samples)


def test_the_plot_has_two_bands_and_the_table_five_percentiles(tmp_path):
    result = study()
    assert len(result.plot().axes[0].collections) == 2
    result.to_csv(tmp_path / "bands.csv")
    table = np.genfromtxt(tmp_path / "bands.csv", delimiter=",", skip_header=1)
    assert table[1, 3] == approx(np.median(2 * np.exp(-RATES)), rel=1e-6)


def test_members_match_single_runs_and_keep_their_checks():
    model = ph.load("haldane-fed-batch").compile()
    samples = {"tank.volume": [5, 2, 0, 3], "tank.c.X": [1, 1e-9, 1, -1], "F": [0.1, 0.4, 0, 0]}
    result = ph.ensemble(model, TIMES, samples, outputs=["tank.c.S", "mu"])
    assert result.failed == [2, 3]
    for k in (0, 1):
        run = ph.simulate(model, TIMES, values={name: v[k] for name, v in samples.items()})
        assert result["mu"][k] == approx(run["mu"], rel=1e-12)
