"""Whether a survey is plausible, and fit to go into the model."""
