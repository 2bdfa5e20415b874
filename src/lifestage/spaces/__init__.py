"""Grids, ages, categories, shock processes and interpolation."""
