"""Solve, simulate and explain whatever a front end has translated."""
