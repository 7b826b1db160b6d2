"""PyTorch modules."""

import signal
import traceback

import meshgrad
import networkx
import pytest
import torch
from meshgrad.torch import train
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, TensorDataset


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


def test_an_own_optimizer_goes_on_after_ctrl_c(tmp_path):
    inputs = quadrants(400)[0]
    rows = TensorDataset(inputs / 100, inputs @ torch.tensor([[0.2], [-0.1]]))
    epochs = []

    def on_epoch(epoch, _):
        epochs.append(epoch)
        if epoch == 5:
            signal.raise_signal(signal.SIGINT)

    options = {
        "epochs": 100,
        "optimizer": lambda parameters: torch.optim.Adam(parameters, 0.5),
        "scheduler": torch.optim.lr_scheduler.CosineAnnealingLR,
        "on_epoch": on_epoch,
        "out": tmp_path,
    }
    module = nn.Linear(2, 1, bias=False)
    with pytest.raises(KeyboardInterrupt, match="resume"):
        train(module, [rows, rows], "ring", **options)
    assert len(epochs) < 100
    trained = train(module, [rows, rows], "ring", resume=True, **options)
    assert epochs == list(range(1, 101))
    assert trained.weight.flatten().tolist() == pytest.approx([20, -10], abs=0.05)


def test_loaders_of_dicts_train_a_sparse_embedding_and_give_each_nodes_module():
    class Lookup(nn.Embedding):
        def forward(self, batch):
            return super().forward(batch["word"])

    def loss(outputs, batch):
        return nn.functional.cross_entropy(outputs, batch["label"])

    loader = DataLoader([{"word": at % 6, "label": at % 2} for at in range(600)], 8, shuffle=True)
    own = []
    trained = train(Lookup(6, 2, sparse=True), [loader] * 2, "ring", loss=loss, on_nodes=own.extend)
    assert [module.weight.argmax(1).tolist() for module in [trained, *own]] == [[0, 1] * 3] * 3


def test_an_input_and_its_target_come_from_one_access():
    class Signs(Dataset):
        def __len__(self):
            return 300

        def __getitem__(self, _):
            label = int(torch.randint(2, ()))
            return torch.tensor([2.0 * label - 1]), label

    results = []
    train(nn.Linear(1, 2), [Signs()] * 2, "ring", test=Signs(), on_result=results.append)
    assert results[0].summary["test_error"] == 0


def test_the_metric_follows_the_loss_and_is_left_out_of_an_unknown_one():
    inputs = quadrants(400)[0]
    rows, results = TensorDataset(inputs, (inputs[:, :1] > 0).float()), []
    options = {"test": rows, "on_result": results.append}
    trained = train(nn.Linear(2, 1), [rows] * 2, "ring", loss=nn.BCEWithLogitsLoss(), **options)
    error = ((trained(inputs) > 0) != rows.tensors[1]).float().mean().item()
    assert results[0].summary["test_error"] == pytest.approx(error)
    with pytest.warns(UserWarning, match="no test error"):
        train(
            nn.Linear(2, 1), [rows] * 2, "ring", loss=lambda a, b: (a - b).cosh().mean(), **options
        )
    assert results[1].summary["test_error"] is results[1].summary["test_rmse"] is None


def test_buffers_count_by_rows_and_frozen_ones_stay():
    module = nn.Sequential(nn.BatchNorm1d(1), nn.BatchNorm1d(1), nn.Linear(1, 1))
    module[0].requires_grad_(False).eval()
    sets = [
        TensorDataset(torch.randn(n, 1) + at, torch.zeros(n, 1)) for n, at in [(900, 0), (100, 10)]
    ]
    with pytest.warns(UserWarning, match=r"batch norm \(1\)"):
        trained = train(module, sets, "ring")
    assert trained[0].running_mean.item() == 0
    assert trained[1].running_mean.item() == pytest.approx(1, abs=0.2)
    assert trained[1].running_var.item() == pytest.approx(10, abs=0.6)


@pytest.mark.parametrize("algorithm", ["local", "centralized"])
def test_baselines_take_as_many_steps_and_l2_spares_the_bias(algorithm):
    sets = [TensorDataset(torch.zeros(320, 1), torch.full((320, 1), value)) for value in (4.0, 6.0)]
    settings, results = {"training.algorithm": algorithm, "model.l2": 1.0}, []
    trained = train(nn.Linear(1, 1), sets, "ring", settings=settings, on_result=results.append)
    assert results[0].summary["gradient_steps"] == 200
    assert [trained.weight.item(), trained.bias.item()] == pytest.approx([0, 5], abs=0.15)


def test_nodes_count_by_their_rows():
    sets = [
        TensorDataset(torch.zeros(n, 1), torch.full((n, 1), y))
        for n, y in [(1800, 0.0), (100, 10.0), (100, 10.0)]
    ]
    trained = train(
        nn.Linear(1, 1), sets, "ring", epochs=40, settings={"runtime.engine": "simulator"}
    )
    assert trained.bias.item() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_optimizer_may_replace_its_parameters_data(dtype):
    class Projected(torch.optim.SGD):
        def step(self):
            super().step()
            for parameter in self.param_groups[0]["params"]:
                parameter.data = parameter.data.clamp(min=0)

    inputs = quadrants(200)[0].to(dtype)
    rows = TensorDataset(inputs, inputs[:, :1] * 2 - inputs[:, 1:])
    module = nn.Linear(2, 1, bias=False, dtype=dtype)
    trained = train(module, [rows] * 2, "line", epochs=30, optimizer=lambda p: Projected(p, 0.02))
    assert trained.weight.flatten().tolist() == pytest.approx([2, 0], abs=0.15)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_adam_finds_the_mean_of_unlike_nodes_and_not_their_median(dtype):
    zeros = torch.zeros(320, 1, dtype=dtype)
    trained = train(
        nn.Linear(1, 1, dtype=dtype),
        [TensorDataset(zeros, zeros + target) for target in (0, 0, 0, 8)],
        "ring",
        epochs=100,
        optimizer=lambda parameters: torch.optim.Adam(parameters, 0.05),
        scheduler=torch.optim.lr_scheduler.CosineAnnealingLR,
        settings={"runtime.engine": "simulator"},
    )
    assert trained.bias.item() == pytest.approx(2, abs=0.4)


@pytest.mark.parametrize("settings", [{}, {"training.compression": "int8"}, {"faults.drop": 0.2}])
@pytest.mark.parametrize("name", ["Adagrad", "AdamW", "RMSprop", "SGD", "SparseAdam"])
def test_optimizers_of_all_kinds_learn(name, settings):
    options = {"momentum": 0.9} if name == "SGD" else {}
    words = torch.arange(600) % 6
    trained = train(
        nn.Embedding(6, 2, sparse=name in ("Adagrad", "SGD", "SparseAdam")),
        [TensorDataset(words, words % 2)] * 2,
        "ring",
        optimizer=lambda parameters: getattr(torch.optim, name)(parameters, 0.5, **options),
        settings=settings | {"runtime.engine": "simulator"},
    )
    assert trained.weight.argmax(1).tolist() == [0, 1] * 3


def test_a_gradient_that_is_not_finite_never_reaches_the_parameters(caplog):
    module = nn.Linear(1, 1, bias=False)
    nn.init.zeros_(module.weight)
    rows = TensorDataset(torch.ones(64, 1), torch.zeros(64, 1))
    trained = train(module, [rows] * 2, "ring", loss=lambda outputs, _: outputs.abs().sqrt().mean())
    assert trained.weight.item() == 0
    assert "not finite" in caplog.text
