"""The GeoTIFF creation options that a user may set. GDAL ignores a wrong one, so they are checked here."""

import re
from collections.abc import Mapping

from demassim.core.errors import OutputError

_WHOLE_NUMBER = r"\d+"
_TOLERANCE = r"(\d+\.?\d*|\.\d+)(E-?\d+)?"
_COMPRESSION = "NONE|LZW|DEFLATE|ZSTD|LZMA|LERC|LERC_DEFLATE|LERC_ZSTD"
_PREDICTOR = "YES|NO|STANDARD|FLOATING_POINT"
_RESAMPLING = "NEAREST|AVERAGE|BILINEAR|CUBIC|CUBICSPLINE|LANCZOS|MODE|RMS"
_ALLOWED = {
    "BIGTIFF": "YES|NO|IF_NEEDED|IF_SAFER",
    "BLOCKSIZE": "128|256|512|1024|2048|4096",
    "COMPRESS": _COMPRESSION,
    "LEVEL": _WHOLE_NUMBER,
    "MAX_Z_ERROR": _TOLERANCE,
    "MAX_Z_ERROR_OVERVIEW": _TOLERANCE,
    "NUM_THREADS": _WHOLE_NUMBER + "|ALL_CPUS",
    "OVERVIEW_COMPRESS": _COMPRESSION,
    "OVERVIEW_COUNT": _WHOLE_NUMBER,
    "OVERVIEW_PREDICTOR": _PREDICTOR,
    "OVERVIEW_RESAMPLING": _RESAMPLING,
    "OVERVIEWS": "AUTO|NONE",
    "PREDICTOR": _PREDICTOR,
    "RESAMPLING": _RESAMPLING,
    "SPARSE_OK": "YES|NO|TRUE|FALSE",
    "STATISTICS": "YES|NO|AUTO",
}
_TOLERANCES = ("MAX_Z_ERROR", "MAX_Z_ERROR_OVERVIEW")
_NUMBERED_PREDICTORS = {"1": "NO", "2": "STANDARD", "3": "FLOATING_POINT"}
_HIGHEST_LEVELS = {"DEFLATE": 12, "LERC_DEFLATE": 12, "ZSTD": 22, "LERC_ZSTD": 22, "LZMA": 9}


def check_creation_options(options: Mapping[str, str]) -> dict[str, str]:
    """The options as GDAL's COG driver spells them. Only an explicit MAX_Z_ERROR may lose precision."""
    checked = dict(_check_option(key, str(value)) for key, value in options.items())
    compression = checked.get("COMPRESS", "DEFLATE")
    if "MAX_Z_ERROR" in checked and not compression.startswith("LERC"):
        raise OutputError("--co MAX_Z_ERROR works only with LERC. Add --co COMPRESS=LERC, or leave it out.")
    highest = _HIGHEST_LEVELS.get(compression, 0)
    if "LEVEL" in checked and not 1 <= int(checked["LEVEL"]) <= highest:
        fix = f"Use 1 to {highest}." if highest else "Leave it out."
        raise OutputError(f"--co LEVEL={checked['LEVEL']}: {compression} has no such level. {fix}")
    return checked


def cog_options(options: Mapping[str, str], overview_resampling: str, workers: int) -> dict[str, str]:
    """The user's options over defaults that are fast and lossless."""
    chosen = check_creation_options(options)
    defaults = {"COMPRESS": "DEFLATE", "BIGTIFF": "IF_SAFER", "NUM_THREADS": str(max(workers, 1))}
    compression = chosen.get("COMPRESS", "DEFLATE")
    if compression in ("DEFLATE", "ZSTD", "LZW"):
        defaults["PREDICTOR"] = "YES"
    if compression in _HIGHEST_LEVELS:
        defaults["LEVEL"] = "1"
    if "RESAMPLING" not in chosen:
        defaults["OVERVIEW_RESAMPLING"] = overview_resampling.upper()
    return defaults | chosen


def is_lossy(checked: Mapping[str, str]) -> bool:
    return any(float(checked.get(key, 0)) > 0 for key in _TOLERANCES)


def without_loss(options: Mapping[str, str]) -> dict[str, str]:
    """For rasters beside the heights, which a tolerance that suits heights would ruin."""
    return {key: value for key, value in check_creation_options(options).items() if key not in _TOLERANCES}


def _check_option(key: str, value: str) -> tuple[str, str]:
    key, value = key.strip().upper(), value.strip().upper()
    if key not in _ALLOWED:
        raise OutputError(f"--co {key}: that option cannot be set here. Use one of {', '.join(_ALLOWED)}.")
    if key.endswith("PREDICTOR"):
        value = _NUMBERED_PREDICTORS.get(value, value)
    if not re.fullmatch(_ALLOWED[key], value):
        choices = _ALLOWED[key].replace(_TOLERANCE, "a number").replace(_WHOLE_NUMBER, "a whole number")
        lossy = key.endswith("COMPRESS") and value in ("JPEG", "WEBP", "JXL")
        cause = "it is made for pictures and would alter the heights" if lossy else "that is not a valid value"
        raise OutputError(f"--co {key}={value}: {cause}. Use {choices.replace('|', ', ')}.")
    return key, value
