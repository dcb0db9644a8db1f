"""Each flag that a message advises is followed here, and must help at the cost that it states."""

import re
import shlex
from pathlib import Path

import pytest

from dolfinx_riesz.cli.main import main

pytestmark = pytest.mark.serial
POND = "x,y\n0,0\n400,0\n400,400\n0,400\n"
GOOD = "100,100,1\n300,100,2\n200,300,3\n"
FILES = {
    "pond.csv": POND,
    "named.csv": POND.replace("x,y", "u,w"),
    "both.csv": "x,y,lon,lat\n0,0,9,48\n400,0,9.1,48\n0,400,9,48.1\n",
    "marks.csv": "x;y\n0;0\n400.000;0\n0;400\n",
    "plane.geojson": '{"type": "Polygon", "coordinates": [[[0, 0], [400, 0], [0, 400], [0, 0]]]}',
    "lake.csv": "lon,lat\n9,48\n9.1,48\n9.1,48.1\n9,48.1\n",
    "wells.csv": "x,y,v\n" + GOOD,
}
PREDICT = "predict --model gaussian --length 90 --noise 0.1 --mean 0 --cell-size 200 --overwrite"
ON_POND = f"{PREDICT} pond.csv -o a.npz --observations t.csv"
AT_SITES = f"{PREDICT} pond.csv --observations wells.csv -o a.csv --sites t.csv"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)

    def run(command, table=""):
        Path("t.csv").write_text(table, "cp1252")
        status = main(shlex.split(command))
        return status, "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize(
    ("table", "flags", "advice", "lost"),
    [
        (f"x,y,v\n{GOOD}9,9,\n9,,4\n", "", "--drop-incomplete", 2),
        (f"x,y,v\n{GOOD}9,9,NA\n9,9\n".replace(",", " "), "", "--drop-incomplete", 2),
        (f"x,y,v\n{GOOD}9,9,no access\n", "", '--missing="no access"', 1),
        (f"x,y,v\n{GOOD}9,9,#DIV/0!\n", "", '--missing="#DIV/0!"', 1),
        (f"x,y,v\n{GOOD}9,9,0\n0,9,1\n", "--log", "--missing=0", 2),
        (f"x,y,v\n{GOOD}900,9,1\n", "", "--drop-outside", 1),
    ],
)
def test_a_flag_that_leaves_rows_out_says_how_many(run, table, flags, advice, lost):
    status, said = run(f"{ON_POND} {flags}", table)
    assert status == 1
    assert re.search(rf"{re.escape(advice)}\)? leaves out {lost} of the {3 + lost} ", said)
    status, said = run(f"{ON_POND} {flags} {advice}", table)
    assert status == 0 and "3 observations" in said


@pytest.mark.parametrize(
    ("command", "table", "advice", "values"),
    [
        (ON_POND, f"a,b,v\n{GOOD}", "--coordinates", "a b"),
        (ON_POND, "id,x,y,v,w\n" + GOOD.replace("\n", ",1,2\n"), "--value", "v"),
        (ON_POND, "x;y;v\n1;2;1.234\n", "--decimal", "."),
        (f"{ON_POND} --value µg", f"x,y,µg\n{GOOD}", "--encoding", "cp1252"),
        (ON_POND, f"lon,lat,v\n{GOOD}", "--observations-in mesh", ""),
        (ON_POND, f"x,y,v\n{GOOD}900,9,1\n", "--keep-outside", ""),
        (
            ON_POND.replace("pond", "lake"),
            "lon,lat,v\n503000,5320000,1\n",
            "--observations-crs",
            "EPSG:32632",
        ),
        (
            ON_POND.replace("pond", "lake"),
            "lon,lat,v\n9.05,48.05,1\n-999,-999,2\n",
            "--missing",
            "-999",
        ),
        (
            f"{PREDICT} -o a.npz --observations t.csv --value v",
            "x,y,z,v\n1,2,3,4\n300,6,7,8\n",
            "--depth z",
            "",
        ),
        (AT_SITES, f"a,b,v\n{GOOD}", "--sites-coordinates", "a b"),
        (AT_SITES, f"lon,lat,v\n{GOOD}", "--sites-in mesh", ""),
        (AT_SITES, "x,y\n1,2\nlost,3\n", '--missing="lost"', ""),
        (AT_SITES, "x,y\n900,2\n", "--keep-outside", ""),
        ("info --cell-size 200 named.csv", "", "--outline-coordinates", "u w"),
        ("info --cell-size 200 t.csv", "5,0,0\n6,400,0\n7,0,400\n", "--outline-coordinates", "2 3"),
        ("info --cell-size 200 both.csv", "", "--planar", ""),
        ("info --cell-size 200 marks.csv", "", "--decimal", "."),
        ("info --cell-size 200 plane.geojson", "", "--planar", ""),
        ("info --cell-size 200 pond.csv --reproject", "", "--crs", "EPSG:32632"),
        ("info --cell-size 200 pond.csv --crs EPSG:32632 --unit m", "", "--reproject", ""),
        ("info --cell-size 200 t.csv --unit km", "x,y\n9,48\n10,48\n9,49\n", "--lonlat", ""),
    ],
)
def test_an_advised_flag_helps(run, command, table, advice, values):
    status, said = run(command, table)
    assert status > 0 and advice in said
    assert run(f"{command} {advice} {values}", table)[0] == 0


@pytest.mark.parametrize(
    ("command", "table"),
    [
        (ON_POND, "x,y,v\n1,2,\n3,4,NA\n"),
        (ON_POND, "x,y,v\n1,2,dry\n3,4,dry\n"),
        (ON_POND, "x y v\n1 2\n3 4\n"),
        (ON_POND, f"x,y,v\n{GOOD}9,9,4.5 mg\n"),
        (f"{ON_POND} --decimal ,", f"x,y,v\n{GOOD}9,9,4.5\n"),
        (AT_SITES, "id x y\nA 1 2\n3 4\n"),
        ("info t.csv", "x y\n0 0\n400 0\n7\n0 400\n"),
        ("info pond.csv --unit km", ""),
    ],
)
def test_no_flag_is_advised_that_cannot_help(run, command, table):
    status, said = run(command, table)
    assert status > 0 and set(re.findall(r"--[a-z-]+", said)) <= set(command.split())


def test_points_are_not_all_to_be_dropped_and_a_system_chooses_the_columns(run):
    assert "--drop-outside" not in run(ON_POND, "x,y,v\n900,9,1\n")[1]
    assert "0 to 400" in run("info both.csv --cell-size 200 --crs EPSG:32632")[1]


def test_boreholes_are_not_flattened_in_silence(run):
    table = "east,north,depth,v\n100,100,2,1\n100,100,9,2\n300,200,2,3\n"
    command = f"{PREDICT} --observations t.csv --value v -o a.npz"
    assert re.search("3 rows for 2 points of a map.*--depth depth", run(command, table)[1])
    for advice in "--depth depth", "--coordinates east north":
        status, said = run(f"{command} {advice}", table)
        assert status == 0 and "of a map" not in said


@pytest.mark.filterwarnings("always:The observations in")
def test_a_warning_names_the_lines_of_the_file(run):
    status, said = run(ON_POND, f"x,y,v\n{GOOD}390,390,5e6\n")
    assert status == 0 and re.search(r"t\.csv: The observations in lines? [\d, ]*5 lie", said)
