"""A result as JSON, and as text for people."""
