"""Live runs: an unbounded source over a feed of files or Kafka messages."""
