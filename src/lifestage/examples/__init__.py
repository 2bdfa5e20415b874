"""Models that ship with lifestage."""
