"""A plugin that Beam imports as a worker of the command's own job starts."""

from . import tuning

tuning.allow()
tuning.keep_freed_memory()
tuning.tune(live=False)
