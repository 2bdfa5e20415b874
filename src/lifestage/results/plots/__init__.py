"""Figures of results, drawn with plotly. Import this only when a figure is asked for."""
