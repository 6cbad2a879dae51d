"""YAML batch jobs, which fold survey after survey into a model and redo only what has changed."""
