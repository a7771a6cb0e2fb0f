"""The estimator on bare arrays. NumPy and SciPy only: nothing here knows a label."""
