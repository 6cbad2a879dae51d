"""Weighing that estimate against the old model: the model's error, change, weights and seams."""
