"""A `Message` whose provisional tally is also called `draft_tally`."""

from dataclasses import dataclass

from ...transforms.steps import messages
from ...transforms.tables.tally import Tally
from ..keywords import formerly


@formerly(draft_tally="provisional_tally")
@dataclass
class Message(messages.Message):
    @property
    def draft_tally(self) -> Tally:
        return self.provisional_tally
