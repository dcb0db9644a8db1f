"""Tables as they come from a site: mixed blanks, rows of units, long tables, depths and strays."""

import re
import tracemalloc
import warnings
import zipfile
from dataclasses import replace

import numpy as np
import openpyxl
import pytest
import shapely
from helpers import COMM
from openpyxl.worksheet.formula import ArrayFormula

from dolfinx_riesz import io
from dolfinx_riesz._runtime.collective import on_root
from dolfinx_riesz.io.meshes.around import box_around

serial = pytest.mark.serial
ROWS = [[11, 21, 3.5], [62, 250, 1.5], [33, 73, 6]]


@pytest.fixture(scope="module")
def domain():
    return io.mesh_outline(io.Outline(shapely.box(0, 0, 300, 300)), cell_size=300)


def workbook(text, **cells):
    """A function that saves comma-separated text as a workbook, with some more cells."""

    def typed(cell):
        return float(cell) if re.fullmatch(r"[\d.]+", cell) else cell or None

    def write(path):
        book = openpyxl.Workbook()
        for line in text.splitlines():
            book.active.append([*map(typed, line.split(","))])
        for name, value in cells.items():
            book.active[name] = value
        book.save(path)

    return write


def rewritten(write, **changes):
    """The workbook with other bytes. Each keyword has a pattern and its replacement."""

    def rewrite(path):
        write(path)
        with zipfile.ZipFile(path) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in members.items():
                for pattern, replacement in changes.values():
                    data = re.sub(pattern, replacement, data)
                archive.writestr(name, data)

    return rewrite


@pytest.fixture
def read(shared_path, domain):
    def read(content, on=domain, **options):
        path = shared_path / ("a.xlsx" if callable(content) else "a.txt")
        on_root(COMM, lambda: content(path) if callable(content) else path.write_text(content))
        data = io.read_observations(path, on, **{"value": "v"} | options)
        return np.c_[data.points, data.values].tolist()

    with warnings.catch_warnings(action="error", category=UserWarning):
        yield read


BODY = "11,21,3.5\n62,250,1.5\n33,73,6\n"
NAMED = "P1,11,21,3.5\nP2,62,250,1.5\nP3,33,73,6\n"
SPACED = BODY.replace(",", "  ")
ORDINARY = {
    "GSLIB, mixed": "cores\n3\nx\ny\nv\n11\t21\t3.5\n62 250\t1.5\n33     73   6\n",
    "tabs, then spaces": "x\ty\tv\n11\t21\t3.5\n62   250\t1.5\n33 73 6\n",
    "spaces, then tabs": "x y v\n11 21\t3.5\n62\t250\t1.5\n\t33 \t73\t6\t\n",
    "only the header has tabs": "x\ty\tv\n" + SPACED,
    "a mixed header": "x\ty\tv  sd\n11\t21\t3.5\t1\n62 250 1.5 1\n33\t73\t6\t1\n",
    "a header with one space": "x\ty\tv sd\n11\t21\t3.5\t1\n62\t250\t1.5\t1\n33\t73\t6\t1\n",
    "aligned by tabs": "x\t\ty\t\tv\n11\t\t21\t\t3.5\n62.000000\t250\t\t1.5\n33\t\t73\t\t6\n",
    "spaces after names": "id\tx\ty\tv\nA\t11\t21\t3.5\nB  62\t250\t1.5\nC   33\t73\t6\n",
    "names with spaces": (
        "id\tx\ty\tv\tn\nW 1\t11\t21\t3.5\nW 2   62\t250\t1.5\tok\nW 3\t33\t73\t6\t\n"
    ),
    "one name with a space": (
        "id\tx\ty\tv\tn\nW 1\t11\t21\t3.5\nB\t62\t250\t1.5\tok\nC\t33\t73\t6\tok\n"
    ),
    "units": "id,x,y,v\n,m,m,m asl\n" + NAMED,
    "units in brackets": "x;y;v\n[m];[m];[µS/cm]\n" + BODY.replace(",", ";"),
    "one unit": "id,x,y,v\n,,,mg/L\n" + NAMED,
    "a pure number": "x,y,v\nmetres,metres,1\n" + BODY,
    "units between spaces": "id x y v\n m m g/cm3\n---- --- --- ---\n" + NAMED.replace(",", " "),
    "units, repeated": "x,y,v\nft,ft,%\n11,21,3.5\nx,y,v\nft,ft,%\n62,250,1.5\n33,73,6\n",
    "units in a workbook": workbook("id,x,y,v\n,m,m,ppm\n" + NAMED),
    "Geosoft": (
        "/ ------\n/ XYZ EXPORT [01/02/2020]\n/\n/   X    Y    V   ALT\n/==== ==== ==== ====\n"
        "//Flight 3\n//Date 2020/01/02\nLine  1010.1\n 11 21 3.5 *\n 62 250 1.5 80\n"
        "Tie 90\n/   X    Y    V   ALT\n 33 73 6 *\n"
    ),
    "Geosoft, commas": "/X,Y,V\nLINE L10\n11,21,3.5\n62,250,1.5\nTIE T1\n33,73,6\n",
    "Geosoft, tabs": "/\tX\tY\tV\nLine\t1\n" + BODY.replace(",", "\t"),
    "survey lines under a plain header": "x y v\nLine 1\n" + SPACED,
    "a remark beside a row": "x,y,v,,\n11,21,3.5,,redo\n62,250,1.5,ok,\n33,73,6,,\n",
    "a spacer": "id,x,y,,v\n" + re.sub(r",([\d.]+\n)", r",,\1", NAMED),
    "a join that kept both keys": "id,x,y,,id,v\nA,11,21,,A,3.5\nB,62,250,,B,1.5\nC,33,73,,C,6\n",
    "a join, respelled": "well,x,y,well,v\nW-1,11,21,w01,3.5\n2,62,250,2.0,1.5\nC,33,73,NA,6\n",
    "numbered titles": "rep.1,x,y,rep.2,v\n1,11,21,2,3.5\n2,62,250,3,1.5\n3,33,73,1,6\n",
    "two numberings": "id,x,y,plot,v\n1,11,21,1,3.5\n2,62,250,1,1.5\n3,33,73,2,6\n",
    "paths below a date": "Date 2020-01-02\nfile,x,y,v\n" + NAMED.replace("P", "/data/"),
    **{f"only {unit}": f"x,y,v\n,,{unit}\n{BODY}" for unit in ("NTU", "mV", "1/s", "Ohm.m")},
    "repeated flags": "x,y,w,flag,v,flag\n11,21,1,J,3.5,R\n62,250,1,J,1.5,J\n33,73,1,R,6,R\n",
    "two systems": "x,y,easting,northing,v\n11,21,1,2,3.5\n62,250,3,4,1.5\n33,73,5,6,6\n",
    "velocities": "x,y,v,east,north\n" + BODY.replace("\n", ",1,2\n"),
    **{
        names: f"{names},v\n{BODY}"
        for names in (
            *("east,north", "East (m),North (m)", "E,N", "UTM_E,UTM_N", "utm_easting,utm_northing"),
            *("X_UTM,Y_UTM", "easting_m,northing_m", "Eastings,Northings", "Rechtswert,Hochwert"),
        )
    },
    "north first": "north,east,v\n21,11,3.5\n250,62,1.5\n73,33,6\n",
    "degrees that the mesh cannot use": "east,north,v,lon,lat\n" + BODY.replace("\n", ",9,48\n"),
}


@serial
@pytest.mark.parametrize("habit", ORDINARY)
def test_ordinary_habits_make_no_difference(read, habit):
    assert read(ORDINARY[habit]) == ROWS


@serial
@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("id,x,y,v\nTS,m,m,Siemens\n" + NAMED, "left out line 2, which has no number"),
        ("id\tx\ty\tv\tnote\n" + NAMED.replace("P", "P ").replace(",", "\t"), "took only tabs"),
        ("id\tx\ty\tv\n" + NAMED.replace("2,", "2 ", 1).replace(",", "\t"), "took a space to"),
        ("id\tx\ty\tv\n" + re.sub(r",(?=.*,)", " ", NAMED).replace(",", "\t"), "space.*3 rows"),
        *(
            (
                f"id\tx\ty\tv\tn\nA\t11\t21\t3.5\t1\n{name}62\t250\t1.5\t1\nC\t33\t73\t6\t1\n",
                "a space",
            )
            for name in ("B  ", "12 ")
        ),
        ("id,x,y,id,v\n1,11,21,7,3.5\n2,62,250,8,1.5\n3,33,73,9,6\n", "Are there two tables"),
        ("site,x,y,sample,v\n1,11,21,3,3.5\n2,62,250,1,1.5\n3,33,73,2,6\n", "Are there two"),
        ("x,y,,lon,lat,v\n" + re.sub(r",([\d.]+)\n", r",,9,48,\1\n", BODY), "an empty column"),
        ("x,y,,v,w\n" + re.sub(r",([\d.]+)\n", r",,\1,0\n", BODY), "an empty column parts"),
        ("id,x,y,next,v\nA,11,21,B,3.5\nB,62,250,C,1.5\nC,33,73,A,6\n", "Are there two tables"),
        ("e,n,x_ft,y_ft,v\n11,21,1,2,3.5\n62,250,3,4,1.5\n33,73,5,6,6\n", "and not x_ft and y_ft"),
    ],
)
def test_a_doubtful_reading_is_reported(read, text, notice):
    with pytest.warns(UserWarning, match=notice):
        assert read(text) == ROWS


@serial
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x\ty\tv\n11\t21\t3.5\n62\t\t1 500\n", "line 3, column 'y': the value is missing"),
        ("id,x,y,v\nP0,NA,NA,dry\n" + NAMED, "line 2, column 'x'"),
        ("id,x,y,v\nM-1,,,\n" + NAMED, "line 2, column 'x'"),
        ("x,y,v\n11 m,21 m,3.5%\n" + BODY, "line 2, column 'x'"),
        (workbook("x,y,v\n=1,=2,=5%\n" + BODY), "row 2.*never computed"),
        ("x,y,v\nm,m,4\n" + BODY, "line 2, column 'x'"),
        ("/ X Y V\nLine 1\n1 2 3\n4 5 *\n", r"line 4.*leaves out 1 of the 2 rows"),
        ("/ X Y V\nLine 1\n1 2 3\nLine 2\n/ Y X V\n4 5 6\n", "line 5 begins a second table"),
        ("x,y,v\n1,2,3\ny,x,v\n4,5,6\n", "line 3.*a second table begins here"),
    ],
)
def test_no_row_is_bent_to_fit(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


SIDE_BY_SIDE = [
    "well,v,|well,x,y\nA,1,|A,1,2\nA,2,|B,3,4\nB,3,|,,\n",
    "well,v,|well,x,y\nB,1,|A,1,2\nA,2,|B,3,4\n",
    "well,x,y,|Well,v\n1,1,2,|2,1\n2,3,4,|1,2\n",
    "well,x,y,|well.1,v\nA,1,2,|C,1\nB,3,4,|D,2\n",
    "v,well,|x,y,well\n1,B,|1,2,A\n2,A,|3,4,B\n",
    "day,well,v,|station_id,x,y\n1,A,1,|A,1,2\n2,A,2,|B,3,4\n3,B,2,|C,5,6\n",
    "Well,x,y,|Sample location,v\nMW-1,1,2,|MW02,1\nMW-2,3,4,|MW01,2\n",
    "well,x,y,|site,v\n1A,1,2,|2,1\n2,3,4,|1A,2\n",
    "day,well,v,|well,x,y\n1,7-3-2,1,|7-3-1,1,2\n2,7-3-1,2,|7-3-2,3,4\n",
    "pozo,v,|nombre,x,y\nA,1,|A,1,2\nA,2,|B,3,4\nB,3,|,,\n",
]


@serial
@pytest.mark.parametrize("save", [str, workbook])
@pytest.mark.parametrize("between", ["", ",", ",,,"])
def test_two_tables_side_by_side_are_never_paired_by_row(read, between, save):
    more = ["day,v,|x,y\n1,1,|1,2\n2,2,|,\n", "x,y,w,|east,north,v\n1,2,3,|4,5,6\n"]
    for text in SIDE_BY_SIDE + more * bool(between):
        with pytest.raises(ValueError, match="two tables stand side by side") as caught:
            read(save(text.replace("|", between)), drop_incomplete=True)
        assert "--" not in str(caught.value)


@serial
def test_one_of_two_tables_can_be_read_alone(read):
    assert read("id,x,y,v,,id,w\nA,11,21,3.5,,B,1\nB,62,250,1.5,,A,2\nC,33,73,6,,,\n") == ROWS


@serial
def test_sites_without_results_are_no_second_table(read):
    text = "id,x,y,,v,w\n" + re.sub(r",([\d.]+)\n", r",,\1,0\n", NAMED) + "P4,5,5,,,\n"
    with pytest.warns(UserWarning, match="an empty column parts|left out 1 incomplete row"):
        assert read(text, drop_incomplete=True) == ROWS


@serial
def test_an_array_formula_covers_all_its_cells(read):
    book = workbook("x,y,k,v\n11,21,0,0\n62,250,0,0\n", C2=ArrayFormula("C2:D3", "=A2:B3"))
    with pytest.raises(ValueError, match="row 3, column 'v': the formula =A2:B3 was never"):
        read(book, where={"x": 62})


FORMULAS = workbook("x,y,k,v\n11,21,1,=C2-1\n62,250,4,=C3-1\n")
AS_EXCEL = rb' fullCalcOnLoad="1"', b""


def stored(*results):
    """The change that gives the two formulas these stored values."""
    return {
        f"row{row}": (rb"(<f>C%d-1</f>)<v\s*(/>|></v>)" % row, rb"\1<v>%b</v>" % result)
        for row, result in enumerate(results, 2)
    }


@pytest.mark.parametrize(
    "changes",
    [
        {},
        stored(b"0", b"0"),
        stored(b"0", b"0") | {"flag": AS_EXCEL},
        stored(b"5") | {"flag": AS_EXCEL},
        {"text": (rb'(<c r="D[23]")', rb'\1 t="str"')},
    ],
)
def test_formulas_that_were_never_computed_are_refused(read, changes):
    book = rewritten(FORMULAS, **changes)
    for options in {"drop_incomplete": True}, {"value": "k", "where": {"v": 0}}:
        with pytest.raises(ValueError, match=r"column 'v': the formula =C\d-1 was never computed"):
            read(book, **options)
    assert read(book, value="k") == [[11, 21, 1], [62, 250, 4]]


@serial
@pytest.mark.parametrize("flag", [{}, {"flag": AS_EXCEL}])
def test_a_formula_may_have_the_result_zero(read, flag):
    assert read(rewritten(FORMULAS, **stored(b"0", b"3"), **flag)) == [[11, 21, 0], [62, 250, 3]]


MANY = "x,y,v\n" + BODY * 200
WHOLE_SHEET = rb'<dimension ref="[^"]*"', b'<dimension ref="A1:XFD1048576"'
STRAYS = {
    "beside the header": workbook(MANY, XFD1="note"),
    "beside a row": workbook(MANY, XFD7=1),
    "below the rows": workbook(MANY, XFD30000="."),
    "too large a size": rewritten(workbook(MANY), size=WHOLE_SHEET),
    "too small a size": rewritten(workbook(MANY), size=(WHOLE_SHEET[0], b'<dimension ref="A1"')),
    "text, beside the header": MANY.replace("v", "v" + "," * 16380 + "note"),
    "text, beside a row": MANY.replace("3.5", "3.5" + "," * 16380 + "7", 1),
    "text, below the rows": MANY + "," * 16383 + "note\n",
}


@serial
@pytest.mark.parametrize("stray", STRAYS)
def test_a_stray_cell_does_not_widen_every_row(read, stray, tmp_path, domain):
    content = STRAYS[stray]
    path = tmp_path / ("a.xlsx" if callable(content) else "a.csv")
    content(path) if callable(content) else path.write_text(content)
    tracemalloc.start()
    data = io.read_observations(path, domain, value="v")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.c_[data.points, data.values].tolist() == ROWS * 200
    assert peak < 600 * 16384 * 8 / 10  # a tenth of the padded rows


LONG = (
    "well,x,y,analyte,round,v\nA,11,21,Co,1,3.5\nA,11,21,pH,1,acid\nB,62,250,Co,1,1.5\n"
    "B,62,250,Co,2,9\nC,33,73,Co,1,6\nC,33,73,Zn,1,40\n"
)


@pytest.mark.parametrize("save", [str, workbook])
def test_rows_are_chosen_by_their_values(read, save):
    assert read(save(LONG), where={"Analyte": "co", "round": 1.0}) == ROWS
    assert read(save(LONG), where={"analyte": "Co", "well": ["A", "C"]}) == ROWS[::2]
    with pytest.raises(ValueError, match=r"'Pb' in the column 'analyte'.*'Co', 'pH', 'Zn'"):
        read(save(LONG), where={"analyte": ["Co", "Pb"]})
    with pytest.raises(TypeError, match="where must map"):
        read(save(LONG), where="analyte=Co")


@serial
@pytest.mark.parametrize("label", ["CO", "Co.", "\uff23o", ""])
def test_rows_that_may_have_been_meant_are_counted(read, label):
    with pytest.warns(UserWarning, match=r"did not choose 1 row \(line 7\)"):
        assert read(LONG.replace("Zn", label), where={"analyte": "Co", "round": 1}) == ROWS


@serial
@pytest.mark.parametrize("title", ["analyte", "what"])
def test_a_long_table_is_not_mixed_in_silence(read, title):
    text = LONG.replace("acid", "7").replace("analyte", title)
    with pytest.warns(UserWarning, match=rf"where={{'{title}': 'Co'}}.*keeps 4 of the 6 rows"):
        read(text)
    assert len(read(text, where={title: "Co"})) == 4


def test_depths_point_down(read, domain):
    solid = box_around(COMM, np.array([[0, 0, -30], [300, 300, 0.0]]), 200)
    text, expected = (
        "east,north,depth_m,v\n11,21,8,1\n62,250,25,2\n",
        [[11, 21, -8, 1], [62, 250, -25, 2]],
    )
    for names in None, ["east", "north"], ["east", "north", "depth_m"]:
        assert read(text, solid, depth="depth_m", coordinates=names) == expected
    with pytest.warns(UserWarning, match=r"puts 0 of the 2 points.*depth='depth_m'.* puts 2"):
        read(text, solid, coordinates=["east", "north", "depth_m"])
    text = "x,y,d,v\n1,2,3,4\n"
    assert read(text, replace(domain, axes=(0, 2)), depth="d") == [[1, -3, 4]]
    with pytest.raises(ValueError, match=r"vertical section.*coordinates="):
        read(text, depth="d")
    assert read(text, depth="d", coordinates=["y"]) == [[2, -3, 4]]
    with pytest.raises(ValueError, match="The mesh is a map"):
        read(text, replace(domain, projection=io.Projection("EPSG:32632")), depth="d")
