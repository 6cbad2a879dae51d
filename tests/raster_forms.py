"""One surface, saved in the forms that people have. Nothing here uses the code under test."""

import zipfile

import numpy as np
import rasterio
import rasterio.shutil
from affine import Affine
from pyproj import CRS, Transformer
from scipy.io import netcdf_file

from tests.scenes import SOUTH, UTM, WEST, write_grid

US_FOOT = 1200 / 3937
UTM_IN_FEET = "+proj=utm +zone=32 +ellps=GRS80 +units=us-ft"


def north_up(size, margin=0):
    return Affine(1, 0, WEST + margin, 0, -1, SOUTH + margin + size)


def ground_positions(transform, shape, crs=UTM):
    """Metres east and north of (WEST, SOUTH) in UTM, for each cell centre."""
    rows, columns = np.indices(shape) + 0.5
    x, y = Transformer.from_crs(crs, UTM, always_xy=True).transform(*(transform @ (columns, rows)))
    return x - WEST, y - SOUTH


def write_vrt(path, sources, shape, transform, crs=UTM):
    """`sources` are (name, row, column, height, width)."""
    parts = "".join(
        f'<SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename><SourceBand>1</SourceBand>'
        f'<SrcRect xOff="0" yOff="0" xSize="{width}" ySize="{height}"/>'
        f'<DstRect xOff="{column}" yOff="{row}" xSize="{width}" ySize="{height}"/></SimpleSource>'
        for name, row, column, height, width in sources
    )
    path.write_text(
        f'<VRTDataset rasterXSize="{shape[1]}" rasterYSize="{shape[0]}"><SRS>{crs}</SRS>'
        f"<GeoTransform>{', '.join(map(str, transform.to_gdal()))}</GeoTransform>"
        f'<VRTRasterBand dataType="Float32" band="1">{parts}</VRTRasterBand></VRTDataset>'
    )
    return path


def write_netcdf(path, variables, **attributes):
    """Variables on a 0.01° grid whose first row is the southernmost, at 54° north and 9° east."""
    rows, columns = next(iter(variables.values())).shape
    with netcdf_file(path, "w") as file:
        for name, count, start, unit in (("lat", rows, 54, "degrees_north"), ("lon", columns, 9, "degrees_east")):
            file.createDimension(name, count)
            axis = file.createVariable(name, "d", (name,))
            axis[:], axis.units = start + 0.01 * np.arange(count), unit
        for name, values in variables.items():
            variable = file.createVariable(name, "f", ("lat", "lon"))
            variable[:] = values
            for key, value in attributes.items():
                setattr(variable, key, value)
    return path


def write_bag(path, heights, uncertainty, transform):
    rows, columns = heights.shape
    layout = {"width": columns, "height": rows, "count": 2, "dtype": "float32", "nodata": 1e6}
    with rasterio.open("", "w+", driver="MEM", crs=UTM, transform=transform, **layout) as source:
        source.write(np.stack([heights, np.broadcast_to(uncertainty, heights.shape)]).astype("float32"))
        rasterio.shutil.copy(source, path, driver="BAG")
    return path


def save(form, folder, surface, size, margin=0):
    """`surface(east, north)` over a square of `size` metres, `margin` metres from the scene's corner."""
    folder.mkdir()
    path, plain, middle = folder / "grid.tif", north_up(size, margin), margin + size / 2
    longitude, latitude = Transformer.from_crs(UTM, 4258, always_xy=True).transform(plain.c, plain.f)
    transform, crs, shape = {
        "south-up": (Affine(1, 0, plain.c, 0, 1, plain.f - size), UTM, (size, size)),
        "rotated": (Affine.rotation(25, (WEST + middle, SOUTH + middle)) @ plain, UTM, (size, size)),
        "oblong": (plain @ Affine.scale(0.5, 1), UTM, (size, 2 * size)),
        "degrees": (Affine(1.53e-5, 0, longitude, 0, -9e-6, latitude), "EPSG:4258", (size, size)),
        "feet": (Affine.scale(1 / US_FOOT) @ plain, CRS(UTM_IN_FEET).to_wkt(), (size, size)),
    }.get(form, (plain, UTM, (size, size)))
    heights = surface(*ground_positions(transform, shape, crs))
    if form in ("feet", "z-in-feet"):
        return write_grid(path, heights / US_FOOT, transform=transform, crs=crs if form == "feet" else UTM + "+6360")
    if form == "scaled":
        write_grid(path, np.round((heights - 30) * 1000), transform=transform, dtype="int16")
        with rasterio.open(path, "r+") as dataset:
            dataset.scales, dataset.offsets = [0.001], [30]
        return path
    if form == "bag":
        return write_bag(folder / "grid.bag", heights, 0.01, transform)
    if form in ("folder", "vrt"):
        half = size // 2
        tiles = [(f"{row}_{column}.tif", row, column, half, half) for row in (0, half) for column in (0, half)]
        for name, row, column, *_ in tiles:
            part = heights[row : row + half, column : column + half]
            write_grid(folder / name, part, transform=transform @ Affine.translation(column, row))
        return folder if form == "folder" else write_vrt(folder / "grid.vrt", tiles, shape, transform)
    write_grid(path, heights, transform=transform, crs=crs, tags={"AREA_OR_POINT": "Point"} if form == "point" else {})
    if form == "zip":
        with zipfile.ZipFile(folder / "grid.zip", "w") as archive:
            archive.write(path, "download/grid.tif")
        return folder / "grid.zip"
    if form in ("ascii", "netcdf"):
        driver, name = ("AAIGrid", "grid.asc") if form == "ascii" else ("netCDF", "grid.nc")
        rasterio.shutil.copy(path, folder / name, driver=driver)
        return folder / name
    return path
