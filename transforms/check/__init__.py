"""Stage 1: from a table in the log's own columns to checked rows."""
