"""The paper's dual centres its inputs by default. The printed settings, and what was saved without it, do not."""

import pytest
import torch
from helpers import ROOT, fit, table

import srm_lightning as srm
from srm_lightning.config import yaml_files
from srm_lightning.config.overrides import load_config

pytestmark = pytest.mark.usefixtures("blank_figures")

SAVED = ROOT / "tests/stopped_runs_v1/paper/config.yaml"


@pytest.mark.parametrize("flags", [{}, {"method": "paper"}])
@pytest.mark.parametrize("path", [SAVED, ROOT / "configs/paper_a3.yaml"], ids=["saved", "printed"])
def test_a_config_keeps_its_raw_inputs_and_halved_rates(path, flags):
    dual = load_config([path], flags).dual
    assert (dual.centre_inputs, dual.schedule, dual.halve_every) == (False, "step", 200)


def test_saved_settings_keep_their_raw_inputs_in_python():
    assert srm.Paper().config.dual.centre_inputs
    assert not srm.Paper(dual=yaml_files.read(SAVED)["dual"]).config.dual.centre_inputs


@pytest.mark.parametrize("centre", [False, True])
def test_a_checkpoints_networks_get_the_inputs_that_they_learned_on(centre, tmp_path):
    data, path = srm.ScenarioDataModule(table() + 1), tmp_path / "dual.ckpt"
    dual = fit(srm.DualModule(srm.Problem(data.evaluation), srm.Paper(dual={"centre_inputs": centre})), data)
    dual.trainer.save_checkpoint(path)
    if not centre:  # as the release wrote it
        checkpoint = torch.load(path)
        del checkpoint["state_dict"]["formulation._extra_state"]["centre"]
        torch.save(checkpoint, path)
    loaded = srm.DualModule.load_from_checkpoint(path, method=srm.Paper())
    assert torch.equal(loaded(table()), dual(table()))
