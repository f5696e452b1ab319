"""Stage 5: the comparisons of a family, corrected together and judged."""
