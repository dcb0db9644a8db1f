"""Tables as other programs write them, and the options that leave rows out."""

import warnings
from io import StringIO

import numpy as np
import pytest
import shapely
from helpers import COMM
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_riesz import io
from dolfinx_riesz._runtime.collective import on_root

serial = pytest.mark.serial
PLANE = io.Projection("+proj=laea +lon_0=9 +lat_0=48 +units=km")


@pytest.fixture(scope="module")
def domain():
    region = shapely.box(-100, -100, 100, 100) - shapely.box(60, 60, 80, 80)
    return io.mesh_outline(io.Outline(region, PLANE), cell_size=80)


@pytest.fixture
def read(shared_path, domain):
    def read(text, **options):
        on_root(COMM, lambda: (shared_path / "a.txt").write_text(text))
        data = io.read_observations(shared_path / "a.txt", domain, **options)
        return np.c_[data.points, data.values].tolist()

    with warnings.catch_warnings(action="error", category=UserWarning):
        yield read


def lines(rows, form):
    return "".join(form.format(*map(float, row), k=k) + "\n" for k, row in enumerate(rows, 1))


def savetxt(rows, **options):
    np.savetxt(text := StringIO(), rows, **options)
    return text.getvalue()


RDB_HEADER = "site\tx\ty\tvalue\n15s\t16n\t16n\t8s\n"
WRITERS = {
    "CSV": lambda r: "x,y,value\n" + lines(r, "{},{},{}"),
    "write.table": lambda r: '"x" "y" "value" "s"\n' + lines(r, '"{k}" {} {} {} "a \\"b\\" c"'),
    "write.table, commas": lambda r: '"x","y","value"\n' + lines(r, '"w{k}",{},{},{}'),
    "write.csv2": lambda r: (
        '"";"x";"y";"value"\n' + lines(r, '"{k}";{:e};{:e};{:e}').replace(".", ",")
    ),
    "savetxt": lambda r: savetxt(r, header="Run 3\nx, y, value", footer="end"),
    "savetxt, commas": lambda r: savetxt(r, header="x y value", delimiter=", "),
    "savetxt, units": lambda r: savetxt(r, header="x (km) y (km) value [m]", delimiter="\t"),
    "RDB": lambda r: "# a site\n" * 120 + RDB_HEADER + lines(r, '"{k}\t{:.3f}\t {:.3f}\t{:.3f}'),
    "RDB, site by site": lambda r: lines(r, "#\n" + RDB_HEADER + "USGS\t{}\t{}\t{}"),
    "GSLIB": lambda r: "x y\n3\nXlocation\nYlocation\nPrimary value\n" + lines(r, " {}  {}\t{}"),
    "Geo-EAS": lambda r: (
        "\n3 1 1 1\nEasting   km\nNorthing  km\nZinc  ppm\n" + lines(r, "{},{},{}")
    ),
}
EIGHTHS = st.integers(-7000, 7000).map(lambda n: n / 8)
ROWS = st.lists(st.tuples(EIGHTHS, EIGHTHS, EIGHTHS), min_size=1, max_size=4)


@serial
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("writer", WRITERS)
@settings(max_examples=12)
@given(
    ROWS, st.sampled_from(["\n", "\r\n", "\r"]), st.sampled_from(["utf-8-sig", "utf-16", "ascii"])
)
def test_what_is_written_reads_back(tmp_path_factory, domain, writer, rows, end, encoding):
    path = tmp_path_factory.getbasetemp() / "written.dat"
    path.write_text(WRITERS[writer](rows), encoding, newline=end)
    data = io.read_observations(path, domain, lonlat=False)
    np.testing.assert_array_equal(np.c_[data.points, data.values], rows)


@serial
@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=100)
@given(
    st.sampled_from(list(WRITERS)),
    st.integers(0, 999),
    st.sampled_from([0, 1, 5, 9999]),
    st.text('09-.e,;\t"#\\\n \0é', max_size=2),
)
def test_an_altered_table_is_valid_or_refused(tmp_path_factory, domain, writer, place, cut, new):
    text = WRITERS[writer]([(1.5, 2, 3), (4, 5.25, 6)])
    path, place = tmp_path_factory.getbasetemp() / "altered.dat", len(text) - place % len(text)
    path.write_text(text[:place] + new + text[place + cut :])
    try:
        data = io.read_observations(path, domain)
    except ValueError as error:
        assert "altered.dat" in str(error)
    else:
        assert data.points.shape == (len(data.values), 2)
        assert np.isfinite(np.c_[data.points, data.values]).all()


@serial
@pytest.mark.parametrize(
    "names", ["lat lon", "Latitude Longitude", "dec_lat_va dec_long_va", "gpsLat gpsLon"]
)
def test_latitude_is_known_by_its_name_in_either_place(read, names):
    text, expected = f"{names} t\n48.5 9.2 1\n", [[*PLANE.project((9.2, 48.5)), 1]]
    for order in names.split(), names.split()[::-1]:
        assert (
            read(text, coordinates=order) == read(text, coordinates=order, lonlat=True) == expected
        )


@serial
def test_points_in_doubt_or_in_another_system(read):
    with pytest.raises(ValueError, match="could be latitude and longitude"):
        read("x,y,value\n48.5,9.2,1\n")
    with pytest.warns(UserWarning, match="took 'easting' for the first"):
        assert read("northing,easting,t\n1,2,3\n", coordinates=["northing", "easting"]) == [
            [2, 1, 3]
        ]
    assert read("lon_km,lat_km,t\n1,2,3\n", coordinates=["lon_km", "lat_km"]) == [[1, 2, 3]]
    x, y = io.Projection("EPSG:32632").project((9, 48))
    np.testing.assert_allclose(
        read(f"x,y,t\n{x},{y},1\n", crs="EPSG:32632"), [[0, 0, 1]], atol=1e-6
    )


@serial
def test_columns_without_names_are_taken_by_number(read):
    rows = [[7, 2, 1], [1, 2, 3]]
    with pytest.raises(ValueError, match="the columns' numbers"):
        read(savetxt(rows))
    assert read(savetxt(rows, fmt="%d"), coordinates=["1", "2"]) == rows
    with pytest.warns(UserWarning, match="numbers on line 1 for the names"):
        assert read("0,1,2\n4,5,6\n", coordinates=["0", "1"]) == [[4, 5, 6]]


@serial
@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("id,x,y,value\n# 2,4,5,6\n#3,1,2,3\n", r"1 row \(line 2\) of data"),
        ("4,5,6\nx,y,value\n1,2,3\n", r"1 row \(line 1\) of data"),
        ('x,y,value,note\n1,2,3,"a\n4,5,6,b"\n', r"1 row \(line 3\) of data"),
        ("x y value\nw 1 2 3\n", "R's row name"),
    ],
)
def test_no_row_is_passed_over_or_shifted_in_silence(read, text, notice):
    with pytest.warns(UserWarning, match=notice):
        assert read(text) == [[1, 2, 3]]


def test_rows_are_left_out_on_request_and_counted(read):
    text = "x,y,value\n1,2,3\n4,5,-9999.0\n7,8,dry\n1,,3\n4,5,NA\n70,70,1\n500,0,1\n100,0,2\n"
    with pytest.raises(ValueError, match=r"line 5.*--drop-incomplete\) leaves out 2 of the 7"):
        read(text, missing="dry")
    with pytest.raises(ValueError, match="'dry' is not a number"):
        read(text, drop_incomplete=True)
    with pytest.warns(UserWarning) as notices:
        rows = read(text, missing=[-9999, "dry"], drop_incomplete=True, drop_outside=True)
    assert rows == [[1, 2, 3], [100, 0, 2]]
    assert [str(notice.message).partition(": ")[2] for notice in notices] == [
        "left out 4 incomplete rows (lines 3, 4, 5, 6); 4 remain.",
        "left out 2 points (lines 7, 8) outside the mesh; 2 remain.",
    ]
    with pytest.warns(UserWarning, match=r"-999\.0 was read as a value in 1 row"):
        read("x,y,value\n1,2,-999\n")
    with pytest.warns(UserWarning, match=r"1 incomplete row \(line 3\)"):
        assert read("x y value\n1 2 3\n4 5\n", drop_incomplete=True) == [[1, 2, 3]]
    with pytest.raises(ValueError, match="every row lacks a value"):
        read("x,y,value\n1,2,-999\n", missing=-999)
    with pytest.raises(ValueError, match="all points lie outside"):
        read("x,y,value\n500,0,1\n", drop_outside=True)


@serial
def test_workbooks(tmp_path, domain):
    book, path = pytest.importorskip("openpyxl").Workbook(), tmp_path / "a.xlsx"

    def add(name, *rows):
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        book.save(path)

    add("May", ["Survey"], [], [None, "X", "Y", 2024], [None, 1, "2,5", 1.234], [], [None, 4, 5, 6])
    data = io.read_observations(path, domain, value="2024")
    assert [part.tolist() for part in data] == [[[1, 2.5], [4, 5]], [1.234, 6], [0, 0], [4, 6]]
    add("June", ["x", "y", "value"], [1, 2, "=A2+B2"])
    add("shore", ["x", "y"], [0, 0], [4, 0], [4, 3])
    with pytest.raises(ValueError, match=r"several sheets.*'May', 'June'"):
        io.read_observations(path, domain)
    with pytest.raises(ValueError, match=r"row 2, column 'value': the formula =A2\+B2 was never"):
        io.read_observations(path, domain, layer="June", drop_incomplete=True)
    assert io.read_outline(path, layer="shore").polygon.area == 6
    for content, message in (path.read_bytes()[:-40], "cut short"), (b"x,y\n1,2\n", "is text"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            io.read_observations(path, domain)
