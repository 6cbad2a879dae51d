"""Kidner's ten predictors. Each is a weighted sum of earlier cells, so the decoder needs only the weights."""

# The weights of the north and north-west cells, minus the west one, by the number in the lossless JPEG standard.
JPEG = {
    "jpeg1": (0.0, 0.0),  # W
    "jpeg2": (1.0, 0.0),  # N
    "jpeg3": (0.0, 1.0),  # NW
    "jpeg4": (1.0, -1.0),  # W + N - NW
    "jpeg5": (0.5, -0.5),  # W + (N - NW) / 2
    "jpeg6": (1.0, -0.5),  # N + (W - NW) / 2
    "jpeg7": (0.5, 0.0),  # (W + N) / 2
}
# How many of the nearest cells get a fitted weight.
LAGRANGE = {"lagrange3": 3, "lagrange12": 12, "lagrange24": 24}
PREDICTORS = (*JPEG, *LAGRANGE)
BEST = "lagrange24"
