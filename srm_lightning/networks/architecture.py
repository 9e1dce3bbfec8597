"""Which network a stage uses: the built-in one or the user's, from a start or from scratch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from torch import nn

from srm_lightning.config.parts import Part
from srm_lightning.config.settings import Config
from srm_lightning.networks.layers import Correction, Perceptron
from srm_lightning.networks.own import OwnCorrection, OwnNetwork


@dataclass(frozen=True)
class Architecture:
    """All that it takes to build a stage's networks again. `own` is the user's network, and `key` its config key."""

    hidden: Sequence[int]
    own: Part | None = None
    scratch: bool = False
    seed: int = 0
    key: str = "primal.network"
    sees_all: bool = False

    @classmethod
    def of(cls, config: Config, stage: str) -> Self:
        settings = getattr(config, stage)
        is_scratch, sees_all = settings.start == "scratch", settings.inputs == "all"
        return cls(settings.hidden, settings.network, is_scratch, config.seed, f"{stage}.network", sees_all)

    def plain(self, inputs: int, outputs: int, stream: int = 0) -> nn.Module:
        """A network with random weights. Each network of a run has its own random `stream`."""
        if self.own is None:
            return Perceptron([inputs, *self.hidden, outputs], nn.ReLU, self.seed + stream)
        return OwnNetwork(self.own, self.key, inputs, outputs, self.seed + stream)

    def correction(self, inputs: int, outputs: int, stream: int = 0) -> Correction | OwnCorrection | OwnNetwork:
        """A network that adds to a start, and so begins as the zero function; or from scratch, as a random one."""
        if self.own is None:
            return Correction(inputs, self.hidden, outputs, self.seed + stream, zero=not self.scratch)
        network = OwnNetwork(self.own, self.key, inputs, outputs, self.seed + stream)
        return network if self.scratch else OwnCorrection(network, inputs, outputs)

    def describe(self) -> dict[str, Any]:
        """For JSON. The built-in network's weights say everything about it that `hidden` doesn't."""
        if self.own is None:
            return {"hidden": list(self.hidden), "sees_all": self.sees_all}
        return {"own": self.own.model_dump(), "scratch": self.scratch, "seed": self.seed, "sees_all": self.sees_all}

    @classmethod
    def from_description(cls, described: dict[str, Any]) -> Self:
        sees_all = described.get("sees_all", False)
        if "own" not in described:
            return cls(described["hidden"], sees_all=sees_all)
        return cls(
            (), Part.model_validate(described["own"]), described["scratch"], described["seed"], sees_all=sees_all
        )
