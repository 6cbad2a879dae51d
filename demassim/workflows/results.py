"""What every result can do in a notebook: show itself, and open as an xarray Dataset."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from demassim.core.errors import OutputError
from demassim.io.in_memory import rioxarray

if TYPE_CHECKING:
    import xarray

Layers = dict[str, tuple[Path, int]]
"""By the name of each variable, its file and band."""


class Result:
    """A notebook shows its summary and warnings, and the maps of any rasters."""

    def summary(self) -> list[str]:
        """The sentences that the command prints."""
        raise NotImplementedError

    def _layers(self) -> Layers:
        return {}

    def _repr_html_(self) -> str:
        from demassim.report.notebook import notebook_view  # most runs draw no such thing

        warnings = getattr(self, "report", {}).get("warnings", getattr(self, "warnings", ()))
        return notebook_view(self.summary(), warnings, self._layers())


class GridResult(Result):
    """A result that holds rasters."""

    def to_xarray(self) -> "xarray.Dataset":
        """Load the rasters into memory. This needs the `xarray` extra.

        Returns
        -------
        xarray.Dataset
            A variable for each raster, with the CRS, and NaN in voids. Values are in the unit of their file, which
            the attribute `units` gives.

        Raises
        ------
        OutputError
            If the result has no raster, as contours do not.
        """
        reader, layers = rioxarray(), self._layers()
        if not layers:
            raise OutputError("this result has no raster to open as a Dataset. Open its own file instead.")
        import xarray

        variables: dict[str, Any] = {}
        for name, (path, band) in layers.items():
            with reader.open_rasterio(path, mask_and_scale=True) as file:
                variable = file.sel(band=band, drop=True).load()
            unit = variable.attrs.get("units")
            unit = unit[band - 1] if isinstance(unit, tuple) else unit
            variable.attrs = {"units": unit} if unit and name != "significant" else {}
            variables[name] = variable
        return xarray.Dataset(variables)


def table_as_dataset(rows: list[dict[str, Any]], dimension: str) -> "xarray.Dataset":
    """A variable for each key, along the rows' names. None becomes NaN."""
    rioxarray()
    import pandas

    return (
        pandas.DataFrame(rows).fillna(float("nan")).infer_objects().set_index("name").rename_axis(dimension).to_xarray()
    )
