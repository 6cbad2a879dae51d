import pickle
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import demassim
from demassim.core.errors import InputError
from demassim.io.inputs import expand_paths
from demassim.io.raster.rasters import open_raster
from demassim.io.survey.surveys import open_survey
from demassim.io.tables import text
from tests.scenes import SOUTH, WEST, centres, hills, read, scatter, write_grid, write_points

POINTS = [(500010.25, 6000020.5, 1230.125), (500011.5, 6000021.75, -3.5)]
A, B = "500010.25,6000020.5,1230.125", "500011.5,6000021.75,-3.5"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


@pytest.fixture(scope="module")
def model(folder):
    with open_raster(write_grid(folder / "old.tif", hills(*centres(60, 60)))) as raster:
        yield raster


@pytest.fixture(scope="module")
def table(folder, model):
    def opened(content, against=model, name="points.csv", **options):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_survey(folder / name, against, **options)

    return opened


def field(survey, name):
    return np.concatenate([getattr(chunk, name) for chunk in survey.chunks()])


def points(survey):
    return [point for chunk in survey.chunks() for point in zip(chunk.x, chunk.y, chunk.z, strict=True)]


@pytest.mark.parametrize(
    "content",
    [
        f"{A}\n{B}",
        f"2\n{A}\n{B}\n\x1a",
        f"1\n{A}\n1\n{B}\n",
        f"x,y,z\n2\n{A}\n{B}\n",
        "500 010,25\t6 000 020,5\t1 230,125\n500 011,5\t6 000 021,75\t-3,5\n",
        f"0,1,2\n{A}\n{B}\n",
        f"Site 12, 11 April 2026,,\n,,\nX,Y,Z\nm,m,m\n{A},\n,,\n# moved\nX,Y,Z\n{B},\nEnd of file\n",
        f",x,y,z,2026\n0,{A},7\n1,{B},8\n",
        f"id,x,y,z\n1,{A}\n2,{B}\nMean,500010.9,6000021.1,613.3\n",
        f'x,y,z,note\n{A},"two\nlines, 12"" pipe"\n{B},kerb, top\n',
        f"1,{A},tree\n2,{B}\n",
        "P1,6000020.5,500010.25,1230.125,7\nP2,6000021.75,500011.5,-3.5,8\n",
        "1 6000020.5 500010.25 1230.125 top of kerb\n2 6000021.75 500011.5 -3.5 road\n",
        "sep=;\nNr;Hochwert;Rechtswert;Höhe [m]\n1;6.000.020,5;500.010,25;1.230,125\n2;6.000.021,75;500.011,5;-3,5\n",
        'N,E,RL\n"6,000,020.5","500,010.25","1,230.125"\n"6,000,021.75","500,011.5",−3.5\n',
        "# x y z (m)\n  500010,25   6000020,5 1230,125 \n\t500011,5\t6000021,75   -3,5\n",
        "500010.25\t6000020.5\t1230.125\n500011.5\t\t6000021.75\t-3.5\n",
        "500010.25 , 6000020.5 , 1230.125\n500011.5 , 6000021.75 , -3.5\n",
        "//X Y Z Intensity\n500010.25 6000020.5 1230.125 9\n500011.5 6000021.75 -3.5 200\n",
        f"x,y,z,Höhenart\n{A},é\n{B},ß\n".encode("cp1252"),
    ],
)
def test_layouts_that_people_produce_give_the_same_points(table, content):
    assert points(table(content)) == POINTS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"x,y,z\n{A}\n\n500011.5,6000021.75,3.5m\n", r"line 4: its z, '3.5m', is not a number"),
        (f"x,y,z\n500010.25\n{A}\n{B}\n", "line 2"),
        (f"x,y,z\n500010m,6000020m,3m\n{A}\n{B}\n", "line 2"),
        (f"#DIV/0!,6000020.5,3\n{A}\n{B}\n", "line 1: its x"),
        (f"{A}\n{B}\n500011.5,60000", "line 3"),
        (f"{A}\nlost fix\n{B}\n", "line 2: 'lost fix' is not a point"),
        (f"x,y,z\n{A}\n500011.5,6000021.75,3,5\n", "line 3.*decimal marks"),
        (f'x,y,z,note\n{A},"oak\n{B},ash"\n', "line 2.*quote"),
        (f"x,y,z\n{A}\ny,x,z\n{B}\n", "line 3"),
        (f"x,y,z,class\n{A},2\n{B},2\n{B},300\n", "line 4: its class"),
        ("x;y;z\n500010;6000020;1,234\n", "line 2: '1,234' may hold decimals or thousands"),
        ("x;y;z\n500010,5;6000020,5;1.234\n", "line 2: its z, '1.234', may hold"),
        ("x;y;z\n500010.5;6000020.5;3.5\n500010.5;6000020.5;30,125\n", "line 3: its z, '30,125'"),
        ("500010,6000020,30,12\n500011,6000021,30,5\n", "separators or decimal marks"),
        (f"3\n{A}\n{B}\n", "announces 3 points but holds 2"),
        (f"x,y,Elevation,Height\n{A},2\n", "could each be z"),
        (f"a,b,c\n{A}\n", "names no column for x or y or z"),
        (f"x,y,depth\n{A}\n", "depth=depth"),
        (f"x,y,z (fathoms)\n{A}\n", "fathoms"),
        (f"x (ft),y (ft),z\n{A}\n", "--crs"),
        (f"y,x,z\n{A}\n", "--columns 'x=y,y=x'"),
        ("Lon Lat Depth below datum\n9.001 54.148 3.5\n", "by position"),
        ("x\ty\tz\n500010.5\t6000020.5\t30 125\n", "line 2: its z, '30 125', may be one number or two"),
        ("Point ID X Y Z\n1 500010.25 6000020.5 3\n", "by position"),
        ("1,10.5,20.5,3.5\n2,11.5,21.5,3.5\n", "--columns id,x,y,z"),
        (bytes(range(256)) * 9, "binary data"),
        (b"PK\x03\x04workbook", "Save it as CSV"),
        (f"{A}\n".encode("utf-16")[:-1], "cut short"),
        (f"{A}\n" * 200 + "\0" * 50, "line 201: binary"),
        (f"{A}\n" + "7" * 70_000, "line 2.*65,536 bytes"),
        ("1.5," * 2000, "1,024 columns"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_broken_and_ambiguous_tables_are_refused_with_the_cause(table, content, message):
    with pytest.raises(InputError, match=f"points.csv.*{message}"):
        points(table(content))


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (f"#{B}\n{A}\n", "line 1"),
        (f"{A}\n#{B}\n", "line 2"),
        (f"500011.5;6000021.75;3\n{A}\n{A}\n", "line 1"),
        (f"{A}\n{B}\nExported by Ann\n", "footer"),
        (f"# depths below chart datum\n{A}\n", "x,y,depth"),
        (f"# heights in feet\n{A}\n", "--z-unit"),
    ],
)
def test_what_is_passed_over_is_reported(table, content, warning):
    survey = table(content)
    points(survey)
    assert any(warning in sentence for sentence in survey.warnings)


@pytest.mark.parametrize(("mark", "height"), [(",", 1.234), (".", 1234)])
def test_a_stated_decimal_mark_settles_the_doubt(table, mark, height):
    assert points(table(f"decimal={mark}\nx;y;z\n500010;6000020;1,234\n"))[0][2] == height


@pytest.mark.parametrize("columns", ["id,z,y,x,_", "x=R,y=hoch wert,z=Level"])
def test_columns_are_named_by_position_or_heading(table, columns):
    survey = table("No,Level (ft),Hoch Wert,R,Height\n1,100,6000020.5,500010.25,2\n", columns=columns)
    assert points(survey) == [(500010.25, 6000020.5, pytest.approx(30.48))]


@pytest.mark.parametrize(
    "columns", ["x,y", "x,x,z", "x,y,q", "_,x,y,z", "x=a,y", "x=nowhere", "x=z,y=y,z=z", "lon,y,z"]
)
def test_columns_that_make_no_sense_are_refused(table, columns):
    with pytest.raises(InputError, match="--columns"):
        table(f"x,y,z\n{A}\n", columns=columns)


def test_depths_are_negative_heights(table):
    assert points(table(f"x,y,Depth\n{B}\n", columns="depth=Depth"))[0][2] == 3.5


@pytest.mark.parametrize(
    ("top", "metres"),
    [("x,y,Elev (ft)", 0.3048), ("x,y,z_ftUS", 1200 / 3937), ("x,y,z\nm,m,cm", 0.01), ("x,y,H [m a.s.l.]", 1)],
)
def test_heights_are_converted_by_the_unit_in_the_header(table, top, metres):
    assert points(table(f"{top}\n{B}\n"))[0][2] == pytest.approx(-3.5 * metres, rel=1e-12)
    assert points(table(f"{top}\n{B}\n", z_unit="m"))[0][2] == -3.5


def test_latitude_and_longitude_are_wgs84_with_a_warning(table):
    survey = table("Latitude,Longitude,Altitude\n54.0,9.0,3.5\n")
    assert points(survey) == [pytest.approx((500_000, 5_983_521.66, 3.5), abs=0.05)]
    assert "WGS 84" in survey.warnings[0]


def test_optional_columns_are_read_and_a_code_is_no_class(table):
    rows = f"{A},50,1970-01-01T00:01:00,north,6,9\n{B},,1970-01-01 00:01:01.5,12,2,9\n"
    survey = pickle.loads(pickle.dumps(table(f"x,y,z,sigma (mm),time,line,class,rms\n{rows}")))
    assert field(survey, "noise") == pytest.approx([0.05, np.nan], nan_ok=True)
    assert field(survey, "time").tolist() == [60, 61.5]
    assert field(survey, "classification").tolist() == [6, 2]
    assert field(survey, "source")[0] != field(survey, "source")[1] == 12
    assert [chunk.z.tolist() for chunk in survey.chunks(1, lambda classes, *_: classes == 2)] == [[-3.5]]
    survey = table(f"x,y,z,sigma,time,line,code,rms\n{rows}", noise="RMS")
    assert field(survey, "classification").tolist() == [2, 2]
    assert field(survey, "noise").tolist() == [9, 9]


def test_a_spreadsheets_days_are_not_taken_for_seconds(table):
    survey = table(f"x,y,z,time\n{A},46123.3958912037\n{B},46123.3966435185\n")  # 09:30:05 and 09:31:10
    assert np.isnan(field(survey, "time")).all()
    assert any("count of days" in warning for warning in survey.warnings)
    for seconds in ([46123.25, 46123.5], [46123.395891, 46123.412077]):
        assert field(table("x,y,z,time\n" + "".join(f"{A},{each}\n" for each in seconds)), "time").tolist() == seconds


@pytest.mark.parametrize("void", ["", "-9999", "-9999.000", "-999.99", "NaN", "#N/A", "-3.4e38"])
def test_a_void_is_no_height(table, void):
    heights = field(table(f"500010.5,6000020.5,{void}\n{A}\n{B}\n"), "z")
    assert heights == pytest.approx([np.nan, 1230.125, -3.5], nan_ok=True)


def test_a_sea_floor_may_pass_through_a_marker(table):
    assert field(table("500010 6000020 -999\n500011 6000020 -998.5\n"), "z").tolist() == [-999, -998.5]


def test_a_folder_gives_its_tables_and_grids_but_not_its_notes(tmp_path):
    (tmp_path / "notes.txt").write_text("Flown on 11 April 2026.\nx and y are in UTM zone 32.\n")
    (tmp_path / "readme.txt").write_text("1 2 3\n")
    (tmp_path / "broken.csv").write_text("x,y,z\n1.5 m,2.5 m,3.5 m\n")
    (tmp_path / "a.txt").write_text(f"{A}\n")
    (tmp_path / "b.asc").write_text(f"{A}\n")
    (tmp_path / "c.asc").write_text("ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2 3\n4 5 6\n")
    paths = expand_paths([tmp_path])
    assert paths == expand_paths([tmp_path / "*"])
    assert [path.name for path in paths] == ["a.txt", "b.asc", "broken.csv", "c.asc"]
    assert [open_survey(path, None).kind for path in paths if path.stem != "broken"] == ["table", "table", "grid"]


def test_line_numbers_hold_across_blocks(table, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 200_001)
    survey = table("x,y,z\r\n" + f"{A}\r\n" * 20_000 + "\r\n# note\r\n" + f"{B}\r\n" * 9_000 + "1,2,three\r\n")
    assert survey.count == pytest.approx(29_000, rel=0.1)
    with pytest.raises(InputError, match="line 29004: its z"):
        points(survey)


MILLIMETRES = st.tuples(st.integers(0, 60_000), st.integers(0, 60_000), st.integers(-400_000, 8_000_000))


@given(
    rows=st.lists(MILLIMETRES, min_size=1, max_size=12),
    dialect=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("  ", "."), (" ", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    order=st.permutations(range(3)),
    styles=st.sets(st.sampled_from(["title", "id", "quotes", "groups", "trailing"])),
    block_bytes=st.sampled_from([257, 1 << 21]),
)
def test_any_dialect_gives_back_the_points(table, rows, dialect, encoding, ending, order, styles, block_bytes):
    separator, decimal = dialect
    truth = [(WEST + x / 1000, SOUTH + y / 1000, z / 1000) for x, y, z in rows]
    pattern, marks = ",.3f" if "groups" in styles else ".3f", str.maketrans(".,", ",." if decimal == "," else ".,")
    cells = [[("Easting", "Northing", "Höhe")[i] for i in order]]
    cells += [[format(point[i], pattern).translate(marks) for i in order] for point in truth]
    if "id" in styles:
        cells = [[str(number or "id"), *row] for number, row in enumerate(cells)]
    if styles & {"quotes", "groups"}:
        cells = [[f'"{cell}"' for cell in row] for row in cells]
    lines = [separator.join(row) + separator * ("trailing" in styles) for row in cells]
    content = ending.join(["Survey of 11 April 2026"] * ("title" in styles) + lines).encode(encoding)
    survey = table(content)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "BLOCK_BYTES", block_bytes)
        assert np.array(points(survey)) == pytest.approx(np.array(truth), abs=1e-6, rel=0)


@given(row=st.integers(0, 5), junk=st.text('0123456789.,;-e" \tx', max_size=30))
def test_a_mangled_row_never_changes_or_hides_the_others(table, row, junk):
    lines = [A] * 6
    lines.insert(row, junk)
    try:
        found = points(table("\n".join(["x,y,z", *lines])))
    except InputError as error:
        # A lone whole number at the top is a count of the points, as in a PTS file.
        is_count = row == 0 and re.fullmatch(r'[\d\s",;]+', junk) and "points but holds 6" in str(error)
        assert is_count or f"line {row + 2}" in str(error)
    else:
        assert found.count(POINTS[0]) == 6


@given(st.binary(min_size=1, max_size=200) | st.text('0123456789.,;-e" \t\nxyz#', min_size=1).map(str.encode))
def test_junk_is_read_or_refused_but_never_crashes(table, content):
    try:
        points(table(content))
    except InputError as error:
        assert "\n" not in str(error)


@pytest.mark.slow
def test_a_table_gives_the_same_update_as_the_same_points_in_las(model, tmp_path):
    east, north, noise = (np.round(values, 3) for values in scatter(60, 60))
    z = np.round(hills(east, north) + 0.03 * noise + 1.5 * (np.hypot(east - 30, north - 30) < 8), 3)
    rows = [f"{i};{SOUTH + y:.3f};{WEST + x:.3f};{h:.3f}" for i, (x, y, h) in enumerate(np.c_[east, north, z])]
    content = "\r\n".join(["Site A", "No;Northing;Easting;Level", *rows, "0;6000001;500001;-9999"])
    (tmp_path / "new.csv").write_text(content.replace(".", ","), encoding="utf-16", newline="")
    write_points(tmp_path / "new.las", east, north, z, gps_time=np.nan)
    from_table, from_cloud = (
        read(demassim.update_model(model.path, tmp_path / f"new.{kind}", tmp_path / f"{kind}.tif").height)
        for kind in ("csv", "las")
    )
    assert from_table == pytest.approx(from_cloud, abs=0.001)
    assert from_table[30, 30] - read(model.path)[30, 30] == pytest.approx(1.5, abs=0.15)


@pytest.mark.parametrize("row", ["7,,,3.5", "P7,,,3.5", "P7,,,", "7,NaN,NaN,3.5", "P7,,6000021.75,3", "7,,,no fix"])
def test_rows_without_a_position_are_counted(table, row):
    rows = ["0,,,3.5", f"1,{A}", row, f"2,{B}"]
    survey = table("id,x,y,z\n" + "\n".join(rows))
    assert [point for point in points(survey) if not np.isnan(point).all()] == POINTS
    assert any("2 rows have no position" in warning for warning in survey.warnings)


@pytest.mark.parametrize(
    "content",
    [
        f"x,y,Height,Elevation\n{A},\n{B},\n",
        f"Easting,Northing,x,y,z\n,,{A}\nNA,NA,{B}\n",
        f"Lon,Lat,x,y,z\n,,{A}\n,,{B}\n",
    ],
)
def test_empty_columns_give_way_to_filled_ones(table, content):
    survey = table(content)
    assert points(survey) == POINTS
    assert any("empty columns" in warning for warning in survey.warnings)


def test_heights_above_the_ellipsoid_serve_only_as_what_they_are(table):
    header = "Name,Easting,Northing,Elevation,Longitude,Latitude,Ellipsoidal height\n"
    survey = table(header + "1,,,,9.0001,54.1481,71.5\n2,,,,9.0002,54.1482,72.5\n")
    assert field(survey, "z").tolist() == [71.5, 72.5] and survey.crs.to_epsg() == 4979
    assert field(survey, "x") == pytest.approx([500006.5, 500013.1], abs=0.1)
    in_feet = table("lon,lat,Ellipsoid height (ft)\n9.0001,54.1481,100.0\n", crs="EPSG:4258")
    assert in_feet.crs.to_epsg() == 4937 and field(in_feet, "z") == pytest.approx([30.48])
    assert points(table(header + f"1,{A},9.0001,54.1481,71.5\n")) == POINTS[:1]
    with pytest.raises(InputError, match="above the ellipsoid"):
        table(header + "1,500010.25,6000020.5,,9.0001,54.1481,71.5\n")
