"""Stage 2: from a shard's events to moments for each arm, metric and window."""
