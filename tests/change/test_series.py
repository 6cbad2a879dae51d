"""Rates and volumes of simulated and real series, against their truth."""

import csv
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely

import demassim
from tests.change.series import SIZE, simulate_series, told_rates
from tests.scenes import SOUTH, WEST, centres, hills, read, rms, scatter, write_features, write_grid, write_points

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def measure(paths, **options):
    return demassim.measure_change(paths[0], paths[1:], "change.tif", **{"no_report": True, "workers": 1} | options)


def test_slow_settlement_is_found_as_well_as_if_the_stable_ground_were_known():
    misses = []
    for seed, epochs in enumerate((6, 6, 8, 10), 100):
        series = simulate_series(Path(), seed, epochs)
        result = measure(series.paths, zones=series.zones, overwrite=True)
        error, zone = read(result.rasters["_rate"]) - series.rate, result.zones[0]
        assert rms(error) < 1.1 * rms(told_rates(series) - series.rate)
        assert 0.9 < np.mean(np.abs(error) < 1.96 * read(result.rasters["_rate_sigma"])) < 0.99
        assert np.isfinite(read(result.rasters["_step"])).mean() < 0.002
        true = series.rate[series.rate < 0].mean()
        assert abs(zone["rate_m_per_year"] - true) < 2 * zone["rate_sigma_m_per_year"]
        misses.append(zone["rate_m_per_year"] / true - 1)
    # In one series, the flights' noise alone can put a fit that knows the stable ground 8% off.
    assert rms(misses) < 0.07


def test_no_flight_is_the_master():
    def lift_the_first(number, z):
        return z + 3.0 * (number == 0)

    series = simulate_series(Path(), 104, edit=lift_the_first)
    result = measure(series.paths, aligned=True)
    removed = [epoch["removed_m"] for epoch in result.report["epochs"]]
    assert removed[0] == pytest.approx(3, abs=0.4)
    assert np.abs(removed[1:]).max() < 0.5
    assert abs(np.mean(read(result.rasters["_epoch1"]) - hills(*centres(SIZE, SIZE)))) < 0.2


def test_one_bad_epoch_does_not_bend_a_rate_and_a_step_gets_its_year():
    def spoil(number, z):
        z[10:20, 10:20] += 5 * (number == 2)
        z[10:20, 130:140] += 2 * (number >= 4)
        return z

    result = measure(simulate_series(Path(), 105, 7, edit=spoil).paths)
    rate, year, step = read(result.rasters["_rate"]), read(result.rasters["_step"]), read(result.rasters["_step"], 2)
    assert abs(rate[10:20, 10:20].mean()) < 0.005
    assert np.isnan(year[10:20, 10:20]).all()
    assert year[10:20, 130:140] == pytest.approx(2019, abs=0.01)
    assert step[10:20, 130:140].mean() == pytest.approx(2, abs=0.03)


def test_a_lake_that_was_flattened_is_not_taken_for_stable_ground():
    def flood(number, z):
        z[:40] = 28 + 0.5 * (-1) ** number
        return z

    series = simulate_series(Path(), 106, edit=flood)
    rate = read(measure(series.paths).rasters["_rate"])
    assert rms((rate - series.rate)[45:]) < 1.2 * 0.03 / np.sqrt(np.var(series.years) * series.years.size)


def test_voids_are_filled_by_band_of_height():
    east, north = centres(120, 120, 30)
    ground = 2000 + 0.2 * north + 20 * np.sin(east / 200) * np.cos(north / 170)
    ice = (np.abs(east - 1800) < 600) & (np.abs(north - 1800) < 1200)
    thinning = np.where(ice, (ground - 2620) / 10, 0)
    noise = np.random.default_rng(0).normal(0, 1, (2, *east.shape))
    seen = np.where(ice & (north > 2000) & (east > 1400), np.nan, ground + thinning + noise[1] + 4)
    paths = [write_grid("ice_2000.tif", ground + noise[0], 30), write_grid("ice_2020.tif", seen, 30, nodata=np.nan)]
    outline = write_features("ice.gpkg", [shapely.box(WEST + 1200, SOUTH + 600, WEST + 2400, SOUTH + 3000)])
    plain = measure(paths, zones=outline, unstable=outline).zones[0]
    filled = measure(paths, zones=outline, unstable=outline, fill_voids=True, overwrite=True).zones[0]
    true = thinning[ice].mean()
    assert plain["mean_change_m"] < true - 5
    assert abs(filled["mean_change_m"] - true) < 2 * filled["mean_change_sigma_m"] < 2
    assert filled["rate_m_per_year"] == pytest.approx(true / 20, rel=0.02)
    assert filled["filled"] == pytest.approx(np.isnan(seen[ice]).mean(), abs=0.001)
    assert filled["mean_change_sigma_m"] > plain["mean_change_sigma_m"]
    assert sum(band["area_m2"] for band in filled["bands"]) == pytest.approx(1200 * 2400)


def test_a_grid_a_cloud_and_a_table_are_epochs_alike():
    def ground(x, y, height):
        return hills(x, y) + height * np.clip(1 - np.hypot(x - 50, y - 50) / 15, 0, 1)

    write_grid("first.tif", ground(*centres(100, 100), 0) + np.random.default_rng(0).normal(0, 0.03, (100, 100)))
    x, y, noise = scatter(100, 100)
    write_points("second.laz", x, y, ground(x, y, 2) + 0.03 * noise + 0.2)
    x, y, noise = scatter(100, 100, 0.5, seed=1)
    np.savetxt("third.csv", np.c_[x + WEST, y + SOUTH, ground(x, y, 4) + 0.02 * noise], "%.3f", ",")
    zones = write_features("heap.gpkg", [shapely.Point(WEST + 50, SOUTH + 50).buffer(18)], name=["=heap"])
    result = measure(["third.csv", "first.tif", "second.laz"], dates="2022,2020,2021", zones=zones, no_report=False)
    for interval in result.zones[0]["intervals"]:
        assert interval["net_m3"] == pytest.approx(np.pi * 15**2 * 2 / 3, rel=0.03)
        assert 0 < interval["net_sigma_m3"] < 30
    rows = list(csv.DictReader(Path("change_zones.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert [(row["first"][:4], row["last"][:4]) for row in rows] == [
        ("2020", "2022"),
        ("2020", "2021"),
        ("2021", "2022"),
    ]
    assert not rows[0]["name"].startswith("=")
    data = result.to_xarray()
    assert data.time.dt.year.values.tolist() == [2020, 2021, 2022]
    assert float(data.zone_change[0, -1]) == pytest.approx(result.zones[0]["mean_change_m"], rel=0.01)


def test_control_shows_that_all_the_ground_has_sunk():
    east, north = centres(100, 100)
    pillars = (east % 20 < 4) & (north % 20 < 4)
    noise = np.random.default_rng(0).normal(0, 0.02, (2, 100, 100))
    write_grid("a.tif", hills(east, north) + noise[0] + 0.1)
    write_grid("b.tif", hills(east, north) + noise[1] - 0.2 - 0.15 * ~pillars)
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.arange(2.0, 100, 20)] * 2))
    np.savetxt("control.csv", np.c_[x + WEST, y + SOUTH, hills(x, y)], "%.3f", ",", header="x,y,z", comments="")
    change = read(measure(["a.tif", "b.tif"], control="control.csv").rasters[""])
    assert change[~pillars].mean() == pytest.approx(-0.15, abs=0.02)


def test_a_threshold_leaves_the_whole_volume_beside_it():
    east, north = centres(50, 50)
    write_grid("a.tif", hills(east, north))
    write_grid("b.tif", hills(east, north) + np.where(east < 10, 1, np.where(east < 30, 0.1, 0)))
    for threshold in (0.2, "95%"):
        options = {"trust": "survey", "sigmas": [0.05, 0.05], "threshold": threshold, "overwrite": True}
        total = measure(["a.tif", "b.tif"], **options).report["total"]
        assert (total["net_m3"], total["thresholded"]["net_m3"]) == pytest.approx((600, 500), abs=0.1)


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        ("a far", {}, "far.tif: it overlaps no other epoch"),
        ("a b", {"dates": "2020,2020-07-01"}, "same date as a.tif"),
        ("a b", {"dates": "2020"}, "--dates has 1 for 2 epochs"),
        ("a b", {"dates": "2020,spring"}, "--dates"),
        ("a b", {"threshold": "5%"}, "--threshold cannot be"),
        ("a feet", {}, "feet.tif: .*feet"),
        ("a void", {}, "void.tif: it has no heights"),
        ("a", {}, "at least two epochs"),
    ],
)
def test_bad_series_are_refused_before_anything_is_written(names, options, message):
    heights = hills(*centres(40, 40))
    write_grid("a.tif", heights)
    write_grid("b.tif", heights + 0.1)
    write_grid("far.tif", heights, crs="EPSG:25833")
    write_grid("feet.tif", heights / 0.3048)
    write_grid("void.tif", np.nan * heights, nodata=np.nan)
    with pytest.raises(demassim.DemassimError, match=message):
        measure([f"{name}.tif" for name in names.split()], **options)
    assert sorted(path.name for path in Path().iterdir()) == ["a.tif", "b.tif", "far.tif", "feet.tif", "void.tif"]


def test_a_job_compares_its_surveys():
    series = simulate_series(Path(), 107, 6)
    surveys = ", ".join(
        f"{{files: {path}, date: {year}}}" for path, year in zip(series.paths, series.years, strict=True)
    )
    job = "output: out/m.tif\ndefaults: {no_report: true}\nchange: {zones: bowl.gpkg}\n"
    Path("job.yaml").write_text(f"{job}surveys: [{surveys}]")
    demassim.run_job("job.yaml")
    assert read("out/m_series_rate.tif") == pytest.approx(read(measure(series.paths).rasters["_rate"]), abs=1e-6)
    written = Path("out/m_series.tif").stat().st_mtime_ns
    demassim.run_job("job.yaml")
    assert Path("out/m_series.tif").stat().st_mtime_ns == written


def test_the_beach_shows_its_last_flight_to_be_low(data):
    """The data's authors found 0.18 m, on transects that are not used here."""
    epochs = measure(sorted((data / "pairs/beach").glob("*.tif"))).report["epochs"]
    assert epochs[-1]["removed_m"] - epochs[0]["removed_m"] == pytest.approx(-0.18, abs=0.04)


def test_the_glaciers_need_only_their_outlines(data):
    """xDEM leaves an NMAD of 10.7 m."""
    folder = data / "pairs/chillan"
    after = measure(sorted(folder.glob("*.tif")), unstable=folder / "glaciers_2000.shp").report["stable"]["after"]
    assert abs(after["median_m"]) < 0.3
    assert after["nmad_m"] <= 10.7


def test_the_river_gives_the_volumes_of_its_error_grids(data):
    folder = data / "pairs/sulphur"
    result = measure(sorted(folder.glob("dem_*")), sigmas=sorted(folder.glob("sigma_*")), threshold="95%")
    clear = result.report["total"]["thresholded"]
    assert (clear["cut_m3"], clear["fill_m3"]) == pytest.approx((85, 1795), rel=0.05)


@pytest.mark.parametrize("years", [(2012, 2016), (2004, 2012, 2016)])
def test_zones_on_unchanged_ground_are_within_their_sigma_of_zero(data, years):
    paths, random = [data / f"pairs/fortbragg/elevation_{year}.tif" for year in years], np.random.default_rng(0)
    with rasterio.open(paths[0]) as grid:
        (west, south, east, north), crs = grid.bounds, grid.crs.to_wkt()
    radii = np.exp(random.uniform(np.log(3), np.log(50), 300))
    places = shapely.points(random.uniform(west + radii, east - radii), random.uniform(south + radii, north - radii))
    zones = measure(paths, zones=write_features("zones.gpkg", list(shapely.buffer(places, radii)), crs)).zones
    within = np.mean([abs(zone["net_m3"]) < 1.96 * zone["net_sigma_m3"] for zone in zones if zone["covered"]])
    assert 0.9 <= within <= 0.99
