"""What every section of the schema shares."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

Auto = Literal["auto"]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]


class Section(BaseModel):
    """A group of settings. The docstring under each field is its help text."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
