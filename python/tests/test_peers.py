"""Peers inside a user's own loop, on loopback."""

import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import meshgrad
import numpy as np
import pytest
import torch
from meshgrad._local import ring_configs
from meshgrad.torch import Peer
from meshgrad.torch._batch_norm import PooledNorm
from torch import nn


def add_rank(rank, config):
    values = np.full(3, 10.0 * rank)
    with meshgrad.Peer([values], config) as peer:
        start = values.copy()
        for _ in range(10):
            values += rank
            peer.step()
    return values.tolist(), peer.summary["sites"], start[0]


def test_local_peers_leave_with_the_mean_of_their_changes(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    results = meshgrad.run_peers(add_rank, 3)
    assert results[0][:2] == results[1][:2] == results[2][:2]
    assert results[0][0] == pytest.approx([10, 10, 10], abs=1e-3)
    assert results[0][1] == ["peer0", "peer1", "peer2"]


def together(work, folder):
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(work, range(2), ring_configs(folder, 2)))


def test_batch_norm_gets_the_variance_of_all_rows_in_any_type(tmp_path):
    def work(rank, config):
        module = nn.Sequential(nn.BatchNorm1d(1, momentum=1.0), nn.Linear(1, 1).bfloat16())
        with Peer(module, config):
            module[0](torch.tensor([[-1.0], [1.0]]) + 6 * rank)
        return module

    first, second = together(work, tmp_path)
    assert torch.equal(first[1].weight, second[1].weight)
    assert first[0].running_mean.item() == pytest.approx(3)
    assert first[0].running_var.item() == pytest.approx(2 + 9)


@pytest.mark.parametrize(("pool_norm", "affine"), [(True, True), (True, False), (False, True)])
def test_batch_norm_trains_with_the_statistics_of_all_rows(tmp_path, pool_norm, affine):
    in_step = threading.Barrier(2, timeout=30)

    def work(rank, config):
        # Each peer's rows have a variance of 1, and all rows one of 2.
        rows = torch.tensor([[[-1.0] * 500], [[1.0] * 500]]) + 2 * rank
        norm = nn.BatchNorm1d(1, affine=affine)
        for parameter in norm.parameters():
            nn.init.constant_(parameter, 2)
        with Peer(nn.Sequential(norm, nn.Linear(2, 1)), config, pool_norm=pool_norm) as peer:
            for _ in range(200):
                inside = norm(rows)
                peer.step()
                in_step.wait()
                time.sleep(0.005)
        outputs = torch.cat([inside[:, 0, 0], norm(rows)[:, 0, 0]])
        return ((outputs - 2) / 2 if affine else outputs).tolist()

    for rank, outputs in enumerate(together(work, tmp_path)):
        pooled = [(row + 2 * rank - 1) / 2**0.5 for row in (-1, 1)]
        assert outputs[:2] == pytest.approx(pooled if pool_norm else [-1, 1], abs=0.2)
        assert outputs[2:] == pytest.approx([-1, 1], abs=1e-3)


def test_batch_norm_is_unchanged_while_the_own_statistics_are_the_pooled_ones():
    torch.manual_seed(0)
    plain, pooled = nn.BatchNorm2d(3), nn.BatchNorm2d(3)
    PooledNorm(pooled)
    for step in range(50):
        rows = torch.randn(4, 3, 2, 2) * (1 + step / 10) + step / 10
        outputs = pooled(rows)
        outputs.square().sum().backward()
        torch.testing.assert_close(outputs, plain(rows), atol=1e-3, rtol=0)
    torch.testing.assert_close(pooled.state_dict(), plain.state_dict(), atol=1e-3, rtol=0)


def test_a_difference_between_the_modules_is_named_at_both_ends(tmp_path):
    def work(rank, config):
        with (
            pytest.raises(ValueError, match="tensor `weight`") as caught,
            Peer(nn.Linear(2 + rank, 1), config),
        ):
            pass
        return str(caught.value)

    assert all("(1, 2)" in told and "(1, 3)" in told for told in together(work, tmp_path))


def test_a_peer_that_restarts_while_the_other_waits_to_leave_is_taken_back(tmp_path, caplog):
    caplog.set_level(logging.INFO, "meshgrad.site")
    is_leaving = threading.Event()

    def work(rank, config):
        values = np.zeros(1)
        if rank == 1:
            with pytest.raises(ZeroDivisionError), meshgrad.Peer([values], config):
                values += 1 / 0
            is_leaving.wait()
            time.sleep(0.5)
        with meshgrad.Peer([values], config) as peer:
            while rank == 0 and "setting up with peer0" not in caplog.messages:
                time.sleep(0.01)
            values += 4
            is_leaving.set()
        return values[0], peer.summary["sites"]

    # The second starts from the first one's 4, and its own change counts half.
    assert together(work, tmp_path) == [(6, ["peer0", "peer1"])] * 2


def test_a_peer_that_goes_on_alone_counts_only_for_its_share(tmp_path):
    def work(rank, config):
        value = np.zeros(1, dtype=np.float32)
        with meshgrad.Peer([value], config) as peer:
            if rank == 0:
                time.sleep(2)
                for _ in range(100):
                    value += 0.5 * (9 - value)
                    peer.step()
                    time.sleep(0.002)
        return value[0]

    with ThreadPoolExecutor(3) as pool:
        ends = list(pool.map(work, range(3), ring_configs(tmp_path, 3)))
    assert ends == pytest.approx([3] * 3)


def test_the_steps_of_a_peer_that_is_far_behind_count_a_fifth(tmp_path):
    ahead, done = threading.Event(), threading.Event()

    def work(rank, config):
        value = np.zeros(1, dtype=np.float32)
        with meshgrad.Peer([value], config) as peer:
            if rank == 0:
                for _ in range(200):
                    peer.step()
                    time.sleep(0.002)
                ahead.set()
                done.wait(30)
            else:
                ahead.wait(30)
                peer.step()
                value += 10
                peer.step()
                done.set()
        return value[0]

    assert together(work, tmp_path) == pytest.approx([10 / 5 / 2] * 2)
