"""Queries and statistics on solutions, panels and distributions."""
