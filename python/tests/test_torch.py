"""PyTorch modules."""

import traceback

import meshgrad
import networkx
import pytest
import torch
from meshgrad.torch import train
from torch import Tensor, nn
from torch.utils.data import TensorDataset


def quadrants(rows: int) -> tuple[Tensor, Tensor]:
    torch.manual_seed(1)
    inputs = torch.randn(rows, 2)
    return inputs, (inputs[:, 0] * inputs[:, 1] > 0).long()


def test_a_module_with_batch_norm_learns_under_message_loss() -> None:
    inputs, targets = quadrants(1200)
    sets = {name: TensorDataset(inputs[at::4], targets[at::4]) for at, name in enumerate("abcd")}
    module = nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 16), nn.ReLU(), nn.Linear(16, 2))
    before = [parameter.clone() for parameter in module.parameters()]
    results: list[meshgrad.Result] = []
    trained = train(
        module,
        sets,
        networkx.cycle_graph("abcd"),
        test=TensorDataset(inputs, targets),
        epochs=40,
        step_size=0.3,
        settings={"faults.drop": 0.1, "runtime.engine": "simulator"},
        on_result=results.append,
    )
    error = (trained(inputs).argmax(1) != targets).float().mean().item()
    assert error < 0.08
    assert results[0].summary["test_error"] == pytest.approx(error, abs=0.002)
    assert trained[0].num_batches_tracked > 0
    assert all(map(torch.equal, before, module.parameters()))


def test_a_regression_on_lists_keeps_frozen_parameters() -> None:
    inputs = quadrants(200)[0]
    rows = list(zip(inputs, inputs @ torch.tensor([[2.0, 0.0], [-1.0, 3.0]]), strict=True))
    module = nn.Linear(2, 2)
    module.bias.requires_grad_(False).zero_()
    trained = train(module, [rows[:100], rows[100:]], "ring", epochs=60)
    assert trained.weight.flatten().tolist() == pytest.approx([2, -1, 0, 3], abs=0.01)
    assert not trained.bias.any()


def test_an_exception_in_the_users_code_comes_back_with_its_traceback() -> None:
    calls = iter(range(30))

    def tiring_loss(outputs: Tensor, targets: Tensor) -> Tensor:
        if next(calls, None) is None:
            raise KeyError("tired")
        return nn.functional.cross_entropy(outputs, targets)

    with pytest.raises(KeyError, match="tired") as caught:
        train(nn.Linear(2, 2), [TensorDataset(*quadrants(200))] * 3, "ring", loss=tiring_loss)
    assert "tiring_loss" in "".join(traceback.format_tb(caught.tb))
