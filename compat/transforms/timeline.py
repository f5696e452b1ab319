from operator import attrgetter

from ...transforms.tables.timeline import Timeline

Timeline.askers = property(attrgetter("matched"))  # pyright: ignore[reportAttributeAccessIssue]
