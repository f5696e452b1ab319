"""Reading the input: `survey` on the launcher, then `read_part` on the workers."""
