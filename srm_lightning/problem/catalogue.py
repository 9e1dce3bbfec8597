"""Utilities by the names that a config gives them."""

from collections.abc import Callable
from functools import partial
from typing import Any

from srm_lightning.config.user_code import blaming, import_object, require_recorded
from srm_lightning.problem.exponential import CoupledExponential, Exponential, PairedExponential
from srm_lightning.problem.kinked import PiecewiseLinear, Quadratic
from srm_lightning.problem.utility import Utility

BUILT_IN: dict[str, type[Utility]] = {
    utility.kind: utility
    for utility in (Exponential, PairedExponential, CoupledExponential, Quadratic, PiecewiseLinear)
}


def build_utility(kind: str, alpha_was_per_std: float | None = None, **arguments: Any) -> Callable[..., Any]:
    """From the keys of a config's `utility`. Where its alpha came from makes no difference to U."""
    return BUILT_IN[kind](**arguments) if kind in BUILT_IN else _custom(**arguments)


def _custom(target: str, args: dict[str, Any]) -> Callable[..., Any]:
    require_recorded(args, "utility.args")
    found = import_object(target, "utility.target")
    with blaming("utility.target", target):
        utility: Callable[..., Any] = found(**args) if isinstance(found, type) else partial(found, **args)
    return utility
