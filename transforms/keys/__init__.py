"""The forms of value that a plan's keys take, for the plan and for the kinds of metric."""
