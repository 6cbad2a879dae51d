"""The update pipeline and its stages."""
