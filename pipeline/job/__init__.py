"""A run from start to end: launching, wiring the stages, and stage 6, which publishes."""
