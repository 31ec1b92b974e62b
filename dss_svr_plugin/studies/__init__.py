"""Whole jobs: time series, hosting capacity and batches."""
