"""`[adjust]`: what was known of each visitor before exposure, to be taken off every metric."""

from typing import Self

from pydantic import model_validator

from ..keys.fields import Duration, Name, Names, Section

MOST_COVARIATES = 50


class Adjust(Section):
    history: Duration | None = None
    numbers: Names | None = None
    categories: dict[Name, Names] = {}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (self.history or self.numbers or self.categories):
            raise ValueError('give `history`, `numbers` or `categories`, such as history = "14d"')
        return self
