"""Real models and real surveys. Where no third source gives a truth, figures of their own judge them."""

from functools import partial

import numpy as np
import pyogrio
import rasterio
import shapely
from pyproj import Transformer
from rasterio.features import geometry_mask
from scipy import ndimage

from benchmarks.jobs.deliveries import write_table
from benchmarks.jobs.job import Job, real_file
from benchmarks.jobs.plain import survey_points, transform_of
from tests.scenes import read


def _pair(folder, place, old, survey, **fields):
    old, survey = (real_file(f"pairs/{place}/{name}") for name in (old, survey))
    return Job(folder, old, [survey], **{"seeded": False} | fields)


def sulphur(folder, seed, **options):
    """A flood changed nearly everything. The later grid stands for the truth."""
    job = _pair(folder, "sulphur", "dem_2005.tif", "dem_2006.tif", options=options)
    job.truth = read(job.surveys[0])
    job.volume = np.nansum(job.truth - read(job.old)) * 0.5**2
    return job


def river(folder, seed):
    """Sections cut from the multibeam itself, which should change nothing."""
    job = _pair(folder, "river", "multibeam.tif", "sections.xyz", volume=0.0)
    job.truth = read(job.old)
    job.figures = lambda score: {"changed m²": score.report["change"]["area_m2"]}
    return job


def fort_bragg(folder, seed, old, survey):
    """The survey of 2016 stands for the truth: it is 0.06 m from that of 2012, and 0.14 m from that of 2004."""
    return _pair(folder, "fortbragg", old, survey, truth=read(real_file("pairs/fortbragg/elevation_2016.tif")))


def fort_bragg_sampled(folder, seed, spacing):
    """The model of 2012, updated by some cells of 2016 and checked at the others."""
    job = _pair(folder, "fortbragg", "elevation_2012.tif", "elevation_2016.tif", seeded=True)
    job.truth = read(job.surveys[0])
    taken = np.random.default_rng(seed).random(job.truth.shape) < spacing**-2
    job.surveys = [write_table(folder / "points.csv", *survey_points(job.surveys[0])[:, taken.ravel()])]
    job.truth[taken] = np.nan
    return job


def toronto(folder, seed):
    """The datum moved by 0.41 m. A rim shows as a shore that stands higher over the survey than the inland does."""

    def figures(score):
        x, y, _ = survey_points(score.job.surveys[0])
        column, row = ~transform_of(score.job.old) @ (x, y)
        seen = np.histogram2d(row, column, [np.arange(size + 1) for size in score.height.shape])[0] > 0
        inland = ndimage.distance_transform_edt(ndimage.binary_closing(seen, iterations=2))
        above = score.height - score.plain["paste"]
        return {
            "cut m³": score.report["change"]["cut_m3"],
            "rim m": np.nanmedian(above[seen & (inland <= 2)]) - np.nanmedian(above[seen & (inland > 8)]),
            "datum warnings": sum("datum" in warning for warning in score.report["warnings"]),
        }

    return _pair(folder, "toronto", "old_2015_2m.tif", "lidar_2023.laz", figures=figures)


def chillan(folder, seed):
    """Seventy years of glaciers. Bare ground should not move, and the ice should thin."""
    outlines = real_file("pairs/chillan/glaciers_2000.shp")

    def figures(score):
        meta, _, shapes, _ = pyogrio.raw.read(outlines)
        with rasterio.open(score.job.old) as model:
            project = Transformer.from_crs(meta["crs"], model.crs, always_xy=True).transform
            shapes = shapely.transform(shapely.from_wkb(shapes), project, interleaved=False)
            bare = geometry_mask(shapes, model.shape, model.transform)
        rise = score.height - score.plain["leave"]
        moved = np.abs(rise) > 0
        return {"ice m": np.mean(rise[moved & ~bare]), "bare m": np.median(rise[moved & bare])}

    options = {"align": True, "unstable": outlines}
    return _pair(folder, "chillan", "IGM_1954.tif", "LasTermas_2024.tif", options=options, figures=figures)


def beach(folder, seed):
    """Two drone flights with real erosion between them, and nothing to say which is warped."""

    def figures(score):
        return {"RMS from the survey m": np.sqrt(np.nanmean((score.height - score.plain["paste"]) ** 2))}

    return _pair(folder, "beach", "2018-06-01.tif", "2019-05-16.tif", figures=figures)


JOBS = {
    "real/sulphur": sulphur,
    "real/sulphur-drift-off": partial(sulphur, drift="off"),
    "real/river-own-sections": river,
    "real/fortbragg-2004-by-2012": partial(fort_bragg, old="elevation_2004.tif", survey="elevation_2012.tif"),
    "real/fortbragg-2012-by-2004": partial(fort_bragg, old="elevation_2012.tif", survey="points_2004.laz"),
    "real/fortbragg-2012-by-2016-2m": partial(fort_bragg_sampled, spacing=2),
    "real/fortbragg-2012-by-2016-10m": partial(fort_bragg_sampled, spacing=10),
    "real/toronto": toronto,
    "real/chillan": chillan,
    "real/beach": beach,
}
