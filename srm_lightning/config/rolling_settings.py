"""The settings of `rolling`: those of a run, and the windows."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from srm_lightning.config.section import Count, Whole
from srm_lightning.config.settings import Config, TableSettings


class RollingConfig(Config):
    """Windows of `window` rows, which end `step` rows apart."""

    window: Annotated[Whole, Field(ge=2)]
    step: Count = 1

    @model_validator(mode="before")
    @classmethod
    def _has_window(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and given.get("window") is None:
            raise ValueError("window is required: the number of rows in each window, such as --window 500")
        return given

    @model_validator(mode="after")
    def _is_history(self) -> Self:
        if not isinstance(self.scenarios, TableSettings):
            raise ValueError("rolling needs a table of dated rows, so scenarios.kind can't name a law")
        if self.scenarios.stream is True:
            raise ValueError("rolling holds its history in memory, so it takes no scenarios.stream")
        if self.scenarios.holdout:
            raise ValueError("rolling takes no scenarios.holdout: its backtest is the test on rows that weren't seen")
        return self
