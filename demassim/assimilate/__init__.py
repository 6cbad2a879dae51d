"""A survey and an old model as one estimate: the survey's place and warps, the model's error, and change."""
