"""On a real Ray, which listens on loopback only and reports nothing."""

import importlib.util
import os
import signal
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import nnoa
from nnoa.batch import cluster
from tests.batch.stores import Loss, assert_solved, build, stores

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(importlib.util.find_spec("ray") is None, reason="needs the ray extra"),
]


@pytest.fixture(scope="module")
def ray():
    home = os.environ.get("HOME")
    with cluster.connected() as ray:
        assert os.environ.get("HOME") == home
        yield ray
    assert not ray.is_initialized()


def test_results_are_right_and_stored_and_the_users_cluster_stays_up(ray, tmp_path):
    parameters = stores(6)
    problem = build()
    results = problem.solve_batch([*parameters, {"budget": np.nan}], executor="ray", checkpoint=tmp_path)
    assert_solved(results[:6], parameters)
    assert results[6].status == "failed"
    assert len(list(tmp_path.glob("0*.json"))) == 6
    assert ray.is_initialized()
    assert [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"]


def test_a_nonconvex_module_from_a_file_that_workers_cannot_import(ray, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text(
        "def wavy(x, t):\n    return ((x - t) ** 2 + (3 * x).sin()).sum(-1)"
    )
    monkeypatch.syspath_prepend(tmp_path)
    wavy = importlib.import_module("only_here").wavy
    assert_solved(build(wavy).solve_batch(iter(stores(3)), executor="ray", workers=1), stores(3), wavy)


def test_a_lost_worker_is_retried_and_a_deadly_problem_fails_alone(ray, monkeypatch):
    monkeypatch.setattr(cluster, "ATTEMPTS_ALONE", 1)

    def deadly(x, target):
        if (target < 0).any():
            os.kill(os.getpid(), signal.SIGKILL)
        return (x - target).square().sum(-1)

    parameters = [{"target": -np.ones(3)}, *stores(1)]
    results = build(deadly).solve_batch(parameters, executor="ray", workers=1, convex=True)
    assert results[0].status == "failed"
    assert "worker" in results[0].message.lower()
    assert_solved(results[1:], parameters[1:], Loss(floor=0))


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")
def test_a_gpu_is_asked_for_only_when_the_device_needs_one(ray, monkeypatch):
    with pytest.raises(nnoa.ModelError, match="needs a GPU"):
        build().solve_batch(stores(1), executor="ray", device="cuda")
    monkeypatch.setattr(ray, "cluster_resources", lambda: {"CPU": 8, "GPU": 2})
    assert cluster._resources(ray, build()._compile(), nnoa.options.Options(device="cpu"), None) == (0, 8)


@pytest.mark.parametrize(
    "nodes, workers, share, shards",
    [
        ([(32, 1)], None, 0.0312, 32),
        ([(32, 1)], 4, 0.25, 4),
        ([(8, 2), (64, 0)], None, 0.25, 8),
        ([(8, 2), (3, 1)], 100, 0.25, 11),
        ([(6, 4)], 4, 1.0, 4),
    ],
)
def test_shards_share_a_gpu_so_that_every_core_beside_it_works(nodes, workers, share, shards):
    listed = [{"Alive": True, "Resources": {"CPU": cores, "GPU": gpus}} for cores, gpus in nodes]
    described = SimpleNamespace(nodes=lambda: [*listed, {"Alive": False, "Resources": {"CPU": 9, "GPU": 1}}])
    options = nnoa.options.Options(device="cuda:1")
    assert cluster._resources(described, build()._compile(), options, workers) == (share, shards)


def test_shards_grow_with_the_pace_and_shrink_towards_the_end():
    sizes = cluster._Sizes(3000, 2)
    assert sizes.take() == 64
    sizes.note(64, seconds=2.0)
    assert [sizes.take() for _ in range(8)] == [640, 640, 640, 508, 254, 127, 64, 64]
    endless = cluster._Sizes(np.inf, 2)
    endless.note(64, seconds=0.0)
    assert endless.take() == 2048
    endless.note(64, seconds=600.0)
    assert endless.take() == 64 and cluster._Sizes(5, 2).take() == 3


def test_cohorts_run_in_shards_of_any_size(ray, monkeypatch):
    monkeypatch.setattr(cluster, "SHARD", 8)
    assert_solved(build().solve_batch(stores(50), executor="ray", workers=1), stores(50))
