"""Finding the survey's own errors of position and height, so that they can be taken off."""
