import gc
import os

import pytest
import torch
from hypothesis import settings

from srm_lightning.cli import main

os.environ |= {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false", "OMP_NUM_THREADS": "1"}
torch.set_num_threads(1)
gc.set_threshold(200_000)  # as the command does: the libraries' objects needn't be searched again and again
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def blank_figures(monkeypatch):
    """Skips Matplotlib's layout and rendering, which take most of the time of saving a small run.

    The figures are still drawn, and the report is still written. Use this in tests that never look at the images.
    """
    monkeypatch.setattr("srm_lightning.output.report.page.render_image", lambda figure, image_format: b"<svg/>")


@pytest.fixture
def command(capsys):
    """Runs the command line in this process, and returns its exit code, output and errors."""

    def run(*arguments):
        code = main([str(each) for each in arguments])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def train(command):
    return lambda *arguments: command("train", "--wandb.mode", "disabled", *arguments)
