"""How far a model or a cloud lies from heights that are trusted."""
