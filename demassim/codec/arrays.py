"""The codec on arrays in memory. The bytes are those of a .dmz file with no georeferencing."""

import io
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from demassim.codec.container import SAMPLE_TYPES, Container, Layout, encode_part, write_container
from demassim.codec.predictors import BEST, PREDICTORS
from demassim.core.checks import check_choice
from demassim.core.errors import InputError


def compress_array(samples: ArrayLike, *, predictor: str = BEST, nodata: float | None = None) -> bytes:
    """Compress an array of [rows, columns] or [bands, rows, columns]. `nodata` only helps to make it small."""
    check_choice("predictor", predictor, PREDICTORS)
    if np.ma.is_masked(samples):
        raise InputError("the array has a mask, which would be lost. Fill it first, with NaN or a nodata value.")
    array = np.asarray(samples)
    if array.ndim not in (2, 3) or array.size == 0 or array.dtype.str[1:] not in SAMPLE_TYPES:
        raise InputError(
            f"an array of {array.dtype} and shape {array.shape} cannot be compressed. "
            "Give integers, float32 or float64, in two or three dimensions."
        )
    bands = array.astype(array.dtype.newbyteorder("="), copy=False).reshape(-1, *array.shape[-2:])
    layout, file = Layout(bands.shape[1], bands.shape[2], len(bands), bands.dtype), io.BytesIO()
    parts = (
        encode_part(bands[layer][window.within(layout.window)], verify=False, predictor=predictor, nodata=nodata)
        for layer, window in layout.parts(layout.window)
    )
    write_container(file, layout, b"{}", parts)
    return file.getvalue()


def decompress_array(data: bytes) -> NDArray[Any]:
    """The samples in the bytes of any .dmz file: [rows, columns] for one band, or else [bands, rows, columns]."""
    container = Container(lambda offset, length: bytes(data[offset : offset + length]), len(data))
    layout = container.layout
    bands = np.empty((layout.bands, layout.height, layout.width), layout.dtype)
    for part in layout.parts(layout.window):
        if part.layer < layout.bands:
            bands[part.layer][part.window.within(layout.window)] = container.decode(part)
    return bands[0] if layout.bands == 1 else bands
