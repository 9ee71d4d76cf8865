"""The mathematics of allocation: latency, optimal splits, tail bounds and model fitting."""
