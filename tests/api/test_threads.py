import pytest
import torch

from srm_lightning.api.context import limit_threads


@pytest.mark.parametrize(("cells", "setting", "threads"), [(1e5, None, 1), (1e8, None, 2), (1e5, "2", 2)])
def test_threads_follow_the_work_unless_the_user_has_set_them(cells, setting, threads, monkeypatch):
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    if setting:
        monkeypatch.setenv("OMP_NUM_THREADS", setting)
    torch.set_num_threads(2)
    try:
        with limit_threads(cells):
            assert torch.get_num_threads() == threads
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
