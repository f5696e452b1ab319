"""The mathematics: pure, vectorised NumPy and SciPy. No Beam and no I/O."""
