"""Steps run forward: panels of simulated subjects."""
