"""What a reader finds in the modules, in `help()` and in old saved names."""

import inspect
import pydoc

import pytest
from helpers import table
from own_parts import Alternating

import srm_lightning as srm


@pytest.mark.parametrize("kind", [srm.PrimalModule, srm.DualModule])
def test_a_module_defines_its_own_steps(kind):
    assert {"training_step", "loss", "validation_step", "configure_optimizers"} <= set(vars(kind))


@pytest.mark.parametrize("method", [srm.Method, srm.Certified, srm.Paper, type("Bare", (srm.Method,), {})])
def test_a_method_shows_its_real_arguments(method):
    assert list(inspect.signature(method).parameters) == ["seed", "tolerance", "primal", "dual"]
    assert f"{method.__name__}(*, seed" in pydoc.plain(pydoc.render_doc(method))


@pytest.mark.parametrize("method", [Alternating, type("Child", (Alternating,), {})])
def test_a_subclass_shows_and_records_its_own_arguments(method):
    assert str(inspect.signature(method)) == "(weight=1.0, **settings)"
    assert method(2, seed=3).config.method.init_args == method(weight=2).config.method.init_args == {"weight": 2}


@pytest.mark.parametrize("separator", [":", "."])
def test_a_saved_config_may_name_a_callback_by_its_old_module(separator):
    callback = f"srm_lightning.training.metrics{separator}BenchmarkErrors"
    result = srm.solve(table(), benchmark=False, trainer={"callbacks": [callback]})
    assert "density_ord" in result.history[0]
