from collections.abc import Sequence

from ....pipeline.readers.files import File
from ....pipeline.readers.learned import Learned
from ....pipeline.readers.parts import Part
from ....pipeline.readers.surveying import divide_input
from ....transforms.plan import Plan


def survey(files: Sequence[File], plan: Plan, earlier: int = 0) -> tuple[list[Part], list[str]]:
    """The parts to read, and the columns that the files have between them. They follow `earlier` files."""
    parts, learned = divide_input(files, plan, Learned(earlier), known=())
    return parts, learned.columns
