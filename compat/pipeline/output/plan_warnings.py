"""Only the path is kept. The checks are in transforms/check/flaws/."""
