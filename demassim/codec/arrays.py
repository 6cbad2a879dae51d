"""The codec on arrays in memory. The bytes are those of a .dmz file with no georeferencing."""

import io
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from demassim.codec.container import SAMPLE_TYPES, Container, Layout, encode_part, write_container
from demassim.codec.predictors import BEST, PREDICTORS
from demassim.core.choices import check_choice
from demassim.core.errors import InputError


def compress_array(samples: ArrayLike, *, predictor: str = BEST, nodata: float | None = None) -> bytes:
    """Compress an array of heights without loss.

    Parameters
    ----------
    samples : array_like
        Integers, float32 or float64, of shape (rows, columns) or (bands, rows, columns), in any unit.
    predictor : str, default "lagrange24"
        How each cell is predicted from earlier ones: "jpeg1" to "jpeg7", "lagrange3", "lagrange12" or "lagrange24".
    nodata : float, optional
        The value that marks voids. It only helps to make the result small.

    Returns
    -------
    bytes
        A .dmz file with no georeferencing. `decompress_array` gives back every bit.

    Raises
    ------
    InputError
        If the array is empty, has masked cells, or is of another type or shape.
    SettingsError
        If the predictor is unknown.

    Examples
    --------
    >>> import demassim
    >>> import numpy as np
    >>> heights = np.add.outer(np.arange(100.0), np.arange(100.0))
    >>> len(demassim.compress_array(heights)) < heights.nbytes / 10
    True
    """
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
    """Restore the array in the bytes of a .dmz file.

    Parameters
    ----------
    data : bytes
        What `compress_array` returned, or the contents of any .dmz file.

    Returns
    -------
    numpy.ndarray
        The values as they were stored, with no scale or unit applied. The shape is (rows, columns) for one band, and
        otherwise (bands, rows, columns).

    Raises
    ------
    InputError
        If the bytes are not a .dmz file, or are damaged.

    Examples
    --------
    >>> import demassim
    >>> demassim.decompress_array(demassim.compress_array([[1.5, 2.0], [2.5, 3.0]])).tolist()
    [[1.5, 2.0], [2.5, 3.0]]
    """
    container = Container(lambda offset, length: bytes(data[offset : offset + length]), len(data))
    layout = container.layout
    bands = np.empty((layout.bands, layout.height, layout.width), layout.dtype)
    for part in layout.parts(layout.window):
        if part.layer < layout.bands:
            bands[part.layer][part.window.within(layout.window)] = container.decode(part)
    return bands[0] if layout.bands == 1 else bands
