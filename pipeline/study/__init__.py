"""The seeded simulations behind docs/validity.md. Each takes a generator and a number of runs."""
