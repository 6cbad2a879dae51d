"""Height errors that vary along flight lines: finding them, and taking them off."""
