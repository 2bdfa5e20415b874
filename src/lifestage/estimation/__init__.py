"""Fit a model to data, and find the prices that clear its markets."""
