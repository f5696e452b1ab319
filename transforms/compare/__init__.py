"""Stage 4: each variant against its control, with the running p-value and interval."""
