"""From points to observations: corrected, without blunders, and merged by half-cell."""
