"""Telling the ground from what stands on it, in clouds that do not say."""
