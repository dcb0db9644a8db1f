from dataclasses import replace

import numpy as np
import pytest
import shapely
from helpers import COMM

from dolfinx_riesz import io
from dolfinx_riesz._runtime.collective import on_root

CLEAN = "x,y,value\n1250.5,2000.25,-1.5\n1800,2400.5,1234.5\n"
NUMBERS = [[1250.5, 2000.25, -1.5], [1800, 2400.5, 1234.5]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def domain():
    return io.mesh_outline(io.Outline(shapely.box(-100, -100, 100, 100)), cell_size=80)


@pytest.fixture
def read(shared_path, domain):
    def read(content, on=domain, **options):
        path = shared_path / "table.csv"
        data = content if isinstance(content, bytes) else content.encode()
        on_root(COMM, lambda: path.write_bytes(data))
        return io.read_observations(path, on, **options)

    return read


SPELLINGS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": ("Messstellen Mühlheim\n" + GERMAN).encode("cp1252"),
    "decimal commas": "sep=;\n" + GERMAN,
    "thousands": "x;y;value\n1.250,5;2 000,25;−1,5\n1.800;2'400,5;1,2345E3\n",
    "quoted": '"x","y","value"\n"1,250.5" , "2000.25","-1.5"\n"1,800",2400.5,1.2345D+03',
    "tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "savetxt": "# at x y value\n# " + CLEAN.replace(",", "   "),
    "header": CLEAN.replace("x,y,value", " Easting (m), NORTHING [m] ,Value,,"),
    "blank rows": "Survey, 2024\n\n" + CLEAN.replace("\n", "\n,,\n\n# checked\n"),
    "extra columns": 'id,value,note,y,x\n#1,-1.5,"a,\nb",2000.25,1250.5\n#2,1234.5,,2400.5,1800\n',
    "z as the value": CLEAN.replace("value", "z"),
}


@pytest.mark.serial
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_table_reads_the_same_however_it_was_saved(read, spelling):
    data = read(SPELLINGS[spelling])
    np.testing.assert_array_equal(np.c_[data.points, data.values], NUMBERS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y;value\n1;2;1.234\n", "line 2, column 'value': '1.234' could be a fraction or"),
        ("x;y;value\n1,5;2;1.234\n", "'1.234' could be a fraction or"),
        ('x,y,value\n1,2,"1,234"\n', "'1,234' could be a fraction or"),
        ("x;y;value\n1.5;2;3\n1;2,5;3\n", "line 2.*'1.5', but.*line 3.*'2,5'"),
        ("x,y,value\n1,5,2,5,3,5\n", "line 2 has 6 fields, but the header has 3"),
        ("x y depth value\n1 2 3\n", "line 2 has 3 fields"),
        ("x,y,value\n\n1,2,NaN\n", "line 3, column 'value': 'NaN' is not a number"),
        ("x,y,value\n#N/A,2,3\n", "'#N/A' is not a number"),
        ("x,y,value\n1,<0.1,2\n", "'<0.1' is not a number"),
        ("x,y,value\n1,2,1e999\n", "too large"),
        ("x,y,value\n1,2\n", "the value is missing"),
        ('x,y,value,note\n1,2,3,"open\n4,5,6,\n', "Check the quotes"),
        ("id,x,y,value\na,1,2,3\nTotal,1,2,3\n", "line 3: the row 'Total'"),
        ("x,y,zinc,lead\n1,2,3,4\n", "any of 'zinc', 'lead'"),
        ("x,Easting,y,x,value\n1,2,3,4,5\n", "could be 'x'"),
        ("1,2,3\n4,5,6\n", "no header row with the columns x, y"),
        ("lon,lat,value\n1,2,3\n", "no map projection"),
        ("x,y,value\n", "no rows"),
        ("", "is empty"),
        (b"PK\x03\x04 a workbook", "workbook"),
    ],
)
def test_doubtful_tables_are_refused_on_every_rank(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_each_doubt(read):
    text = "E;N;Blei µg;sd\n1;2;1.234;5\n".encode("cp1252")
    options = {"coordinates": ("E", "N"), "value": "blei µg", "noise": "sd"}
    with pytest.raises(ValueError, match="state its encoding"):
        read(text, **options)
    for decimal, value in ((".", 1.234), (",", 1234)):
        data = read(text, encoding="cp1252", decimal=decimal, **options)
        assert [part.tolist() for part in data] == [[[1, 2]], [value], [5], [2]]


def test_a_unit_in_the_wanted_name_must_match(read):
    with pytest.raises(ValueError, match="no column 'head \\(m\\)'"):
        read("x,y,head (ft)\n1,2,3\n", value="head (m)")


def test_degrees_are_projected_and_never_taken_for_kilometres(read, domain):
    domain = replace(domain, projection=io.Projection("+proj=laea +lon_0=9 +lat_0=48 +units=km"))
    north = [[0, 55.6]]  # half a degree of latitude
    for text, options in [
        ("Latitude,Longitude,x,y,value\n48.5,9,0,0,1\n", {}),
        ("x,y,value\n9,48.5,1\n", {"lonlat": True}),
        ("x,y,value\n0,55.6,1\n", {}),
    ]:
        np.testing.assert_allclose(read(text, domain, **options).points, north, atol=0.01)
    with pytest.raises(ValueError, match="could be degrees or the mesh's"):
        read("x,y,value\n9,48.5,1\n", domain)
    assert read("x,y,value\n9,48.5,1\n", domain, lonlat=False).points.tolist() == [[9, 48.5]]


def test_a_vertical_section_takes_x_and_z(read, domain):
    data = read("x,y,z,value\n1,2,3,4\n", replace(domain, axes=(0, 2)))
    assert data.points.tolist() == [[1, 3]]


def test_oversized_input_is_refused_unread(shared_path, domain, read):
    def sparse_file(name, size):
        with (shared_path / name).open("wb") as file:
            file.truncate(size)

    on_root(COMM, lambda: (sparse_file("a.csv", 2**28 + 1), sparse_file("a.msh", 2**32 + 1)))
    with pytest.raises(ValueError, match="over the limit of 256 MiB"):
        io.read_observations(shared_path / "a.csv", domain)
    with pytest.raises(ValueError, match="over the limit of 4,096 MiB"):
        io.read_mesh(shared_path / "a.msh")
    with pytest.raises(ValueError, match="over the limit of 2,000,000"):
        read("x,y,value\n" + "1,2,3\n" * 2_000_000)
