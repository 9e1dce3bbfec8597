"""Whole runs on a stand-in for a GPU."""

import pytest
import torch
from helpers import GROUPS, coupled, table
from own_parts import Gated
from pretend_gpu import DEVICE, OnGpu, pretend_gpu

import srm_lightning as srm
from srm_lightning.problem.sample import Sample

ALPHA = torch.tensor([0.3, 0.4, 0.2, 0.3], dtype=torch.float64)
SHORT = {"epochs": 1, "batches_per_epoch": 3}


def with_a_global(z):
    return (1 - torch.exp(-ALPHA * z)).sum(1) + 1 - torch.exp(-0.2 * z.sum(1))


class WithAnAttribute(srm.Utility):
    def __init__(self):
        super().__init__()
        self.alpha = ALPHA.clone()

    def forward(self, z):
        return (1 - torch.exp(-self.alpha * z)).sum(1) + 1 - torch.exp(-0.2 * z.sum(1))


class Fourier(torch.nn.Linear):
    def __init__(self, inputs, outputs):
        super().__init__(8, outputs)
        self.frequencies = torch.randn(inputs, 8)

    def forward(self, features):
        return super().forward((features @ self.frequencies).sin())


def test_the_stand_in_refuses_what_a_gpu_would():
    with pretend_gpu("mps"):
        there = torch.eye(2).to(DEVICE)
        assert (there + there).cpu().tolist() == [[2, 0], [0, 2]]
        for fault in (
            lambda: there + torch.eye(2),
            there.double,
            there.numpy,
            lambda: torch.linalg.solve_ex(there, there),
        ):
            with pytest.raises((RuntimeError, TypeError)):
                fault()


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize(
    ("utility", "network", "more"),
    [
        (coupled(), None, {"groups": GROUPS, "floor": -1}),
        (srm.Quadratic(0.5), None, {}),
        (WithAnAttribute(), Fourier, {"groups": GROUPS}),
        (with_a_global, Gated, {}),
        (with_a_global, Gated, {"method": "paper"}),
    ],
    ids=["built-in", "kinked", "attribute", "global", "paper"],
)
@pytest.mark.slow
def test_a_run_gives_the_cpus_answer(kind, utility, network, more):
    settings = more | dict.fromkeys(("primal", "dual"), SHORT | {"network": network})
    if kind == "mps":
        # The dual starts with gradients near zero, whose float32 rounding Adam would turn into full steps.
        settings["dual"] = settings["dual"] | {"optimizer": "sgd"}
    expected = srm.solve(table(), utility, **settings)
    with pretend_gpu(kind) as trainer:
        result = srm.solve(table(), utility, **settings, trainer=trainer)
    assert result.rho == pytest.approx(expected.rho, rel=1e-4)
    assert result.allocations.tolist() == pytest.approx(expected.allocations.tolist(), abs=1e-3)
    assert any("register_buffer" in note for note in result.notes) == (utility is with_a_global)


@pytest.mark.slow
@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("utility", "more"),
    [
        (coupled(), {}),
        (coupled(), {"groups": GROUPS, "floor": -1, "level": 0.8}),
        (srm.PiecewiseLinear(), {"groups": GROUPS, "floor": 0}),
        (srm.PiecewiseLinear(0), {"floor": 0, "level": 0.9, "threshold": -1}),
        (with_a_global, {}),
    ],
)
def test_reference_gives_the_cpus_answer(utility, more, stream):
    table().to_parquet("t.parquet")
    settings = more | {"method": "reference", "stream": stream}
    expected = srm.solve("t.parquet", utility, **settings)
    with pretend_gpu("cuda") as trainer:
        result = srm.solve("t.parquet", utility, **settings, trainer=trainer)
    assert result.converged and result.allocations.tolist() == pytest.approx(expected.allocations.tolist(), abs=1e-6)
    assert sum("on the CPU" in note for note in result.notes) == (utility is with_a_global)


@pytest.mark.parametrize("method", ["reference", "certified"])
def test_a_device_without_float64_is_noted_once(method):
    with pretend_gpu("mps") as trainer:
        result = srm.solve(table(), method=method, trainer=trainer)
    assert sum("no float64" in note for note in result.notes) == 1


@pytest.mark.parametrize("method", ["reference", "certified"])
def test_a_device_that_fails_is_refused(method, monkeypatch):
    def fail(*_):
        raise RuntimeError("CUDA error: the device is busy\nFor debugging, ...")

    with pretend_gpu("cuda") as trainer, pytest.raises(srm.InputError, match=r"failed: .* busy\nTry"):
        monkeypatch.setattr(OnGpu, "__init__", fail)
        srm.solve(table(), method=method, trainer=trainer)


def test_a_gpu_gets_large_blocks_whose_hessians_still_fit():
    def count_rows(columns, device):
        sample = Sample(torch.zeros(1, 1, device=device).expand(10**6, columns), torch.zeros(10**6, device=device))
        return len(next(sample.blocks())[1])

    assert count_rows(10, "cpu") * 10 * 8 <= 2**20 < 2**24 < count_rows(10, DEVICE) * 10 * 8
    assert count_rows(300, "cpu") < count_rows(300, DEVICE) <= 2**30 / (300**2 * 8)
