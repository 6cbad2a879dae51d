"""Change between epochs: adjusting them together, and differences, rates and volumes with their sigmas."""
