"""How faults of the receipts are mended, and which findings stop a job."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from nf_spark.settings.base import Section


class ReceiptSettings(Section):
    fail_on: Literal["never", "error", "warning"] = "never"
    # Below a day, so that in a log of dates alone a return on the next day is no void.
    void_minutes: Annotated[int, Field(ge=0, le=720)] | None = 60
    shared_card_ratio: Annotated[float, Field(gt=1)] | None = 3
    anonymous_cards: list[str] = []
    real_cards: list[str] = []
    float_ids: Literal["auto", "strip", "keep"] = "auto"

    @model_validator(mode="after")
    def _lists_agree(self) -> Self:
        if both := sorted(set(self.anonymous_cards) & set(self.real_cards)):
            raise ValueError(f"the card '{both[0]}' is in both anonymous_cards and real_cards")
        return self
