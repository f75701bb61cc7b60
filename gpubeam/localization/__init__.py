"""From beams to a position."""
