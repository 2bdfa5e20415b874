"""Solutions and simulation results, and their files."""
