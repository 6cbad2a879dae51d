"""The names that users choose from. It imports nothing, so that `--help` can list them at once."""

METHODS = (
    "nearest",
    "level",
    "plane-down",
    "plane-up",
    "double-linear",
    "bilinear",
    "idw",
    "biquadratic8",
    "biquadratic9",
    "jancaitis",
    "cubic",
    "bicubic12",
    "bicubic16",
    "akima",
    "biquintic",
    "spline",
    "bspline",
)
DEFAULT_METHOD = "bspline"
# Those whose slope is continuous, and is a weighted sum of the heights.
SMOOTH_METHODS = ("spline", "bspline", "bicubic16", "jancaitis", "cubic", "biquintic")

ATTRIBUTES = ("slope", "aspect", "profile-curvature", "plan-curvature", "total-curvature", "normals", "hillshade")
