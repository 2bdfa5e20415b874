"""Orchestrate a run: memory, checkpoints, devices and workers."""
