"""Detection limits and covariates in tables, which must never turn into values or vanish."""

import copy
import json
import pickle
import warnings

import numpy as np
import openpyxl
import pytest
import shapely
from helpers import COMM

from dolfinx_riesz import io
from dolfinx_riesz._runtime.collective import on_root

serial = pytest.mark.serial
NAN, INF = np.nan, np.inf
# The value, lower and upper of the results 4.25, <0.5 and >1000.
EXPECTED = [[4.25, -INF, INF], [NAN, -INF, 0.5], [NAN, 1000, INF]]


@pytest.fixture(scope="module")
def domain():
    return io.mesh_outline(io.Outline(shapely.box(0, 0, 10, 10)), cell_size=8)


@pytest.fixture
def read(shared_path, domain):
    def read(content, name="a.txt", **options):
        path = shared_path / name
        on_root(COMM, lambda: content(path) if callable(content) else path.write_text(content))
        return io.read_observations(path, domain, **{"expect_limits": True} | options)

    with warnings.catch_warnings(action="error", category=UserWarning):
        yield read


def assert_results(data, expected=EXPECTED):
    np.testing.assert_array_equal(np.c_[data.values, data.lower, data.upper], expected)


@serial
@pytest.mark.parametrize(
    ("below", "above"),
    [
        ("<0.5", ">1000"),
        ("< 0.5", "> 1 000"),
        ("<=0.5", ">=1e3"),
        ("≤ .5", "≥1000"),
        ("ND<0.5", "＞1000"),
        ("n.d. < 0.50", ">+1000"),
        ("ND (0.5)", ">1000"),
        ("nd(<0.5)", ">1000"),
        ("<LOD (0.5)", ">1000"),
        ("0.5 U", ">1000"),
        ("<0.5 U", ">1000"),
    ],
)
def test_the_usual_spellings_are_limits(read, below, above):
    assert_results(read(f"x,y,value\n1,2,4.25\n3,4,{below}\n5,6,{above}\n"))


@serial
@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("x;y;value\n1;2;4,25\n3;4;<0,5\n5;6;>1.000,0\n", {}),
        ("x y value\n1 2 4.25\n3 4 ND < 0.5\n5 6 > 1000\n", {}),
        ("4.25 1 2\n<0.5 3 4\n> 1\n> 1000 5 6\n", {"coordinates": ["2", "3"], "value": "1"}),
        ("x,y,value\n1,2,4.25\n7,7,NA\n3,4,<0.5\n5,6,>1000\n", {"drop_incomplete": True}),
        ("x,y,value\n1,2,4.25\n7,7,0.5\n3,4,<0.5\n5,6,>1000\n", {"missing": 0.5}),
        ("x,y,value\n1,2,4.25\n3,4,<0.5\n70,7,<9\n5,6,>1000\n", {"drop_outside": True}),
    ],
)
def test_layouts_and_options_keep_the_limits(read, text, options):
    with warnings.catch_warnings(action="ignore"):
        data = read(text, **options)
    assert_results(data)
    assert data.points.tolist() == [[1, 2], [3, 4], [5, 6]]


@serial
def test_a_table_without_a_header_may_begin_with_a_limit(read):
    data = read("3 4 < 0.5\n1 2 4.25\n", coordinates=["1", "2"], value="3")
    assert_results(data, EXPECTED[1::-1])


@serial
def test_a_limit_obeys_the_rules_for_decimal_marks(read):
    with pytest.raises(ValueError, match="could be a fraction"):
        read("x;y;value\n1;2;>1.000\n")
    assert read("x;y;value\n1;2;>1.000\n", decimal=",").lower.tolist() == [1000]


@serial
def test_a_workbook_gives_limits_as_text_or_by_its_number_format(read):
    def write(path):
        book = openpyxl.Workbook()
        for row in ("x", "y", "value"), (1, 2, 4.25), (3, 4, 0.5), (5, 6, ">1000,0"):
            book.active.append(row)
        book.active["C2"].number_format = '[<1]"<1";0.00'
        book.active["C3"].number_format = '"< "0.00'
        book.save(path)

    assert_results(read(write, "a.xlsx"))


def test_a_layer_of_points_gives_limits_and_covariates_on_every_rank(read):
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [k, 2]},
            "properties": {"arsenic": result, "depth": 10 * k, "pH": "7.5"},
        }
        for k, result in enumerate([4.25, "<0.5", "> 1000"])
    ]
    text = json.dumps({"type": "FeatureCollection", "features": features})
    data = read(text, "a.geojson", lonlat=False, covariates=["ph", "depth"])
    assert_results(data)
    assert data.covariates.tolist() == [[7.5, 0], [7.5, 10], [7.5, 20]]


def test_a_program_that_knows_no_limits_is_warned_and_gets_no_number(read):
    with pytest.warns(UserWarning, match=r"1 limit \(line 3\).*lower and upper"):
        data = read("x,y,value\n1,2,4.25\n3,4,<0.5\n", expect_limits=False)
    points, values, noise, lines = data
    assert np.isnan(values).tolist() == [False, True] and data.covariates is None
    assert_results(io.Observations(points[:1], values[:1], noise[:1], lines[:1]), EXPECTED[:1])
    for same in data._replace(noise=noise + 1), copy.copy(data), pickle.loads(pickle.dumps(data)):
        assert_results(same, EXPECTED[:2])


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        *[
            (f"1,2,3,{word}", {"drop_incomplete": True}, f"line 2.*'{word}' gives no limit")
            for word in ("ND", "b.d.l.", "<LOD", "<", "<0.5 mg/l", "not detected", "TNTC")
        ],
        ("1,2,<3,4", {}, "column 'depth': '<3' is not a number, and only the column of values"),
        ("1,2,,<4", {}, "column 'depth': the value is missing. Fill it in"),
        ("1,2,3,4", {"covariates": ["depth", "value"]}, "is the column of values"),
        ("1,2,3,4", {"covariates": ["depth", "Depth"]}, "named twice"),
    ],
)
def test_no_error_about_a_limit_advises_dropping_it(read, rows, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(f"x,y,depth,value\n{rows}\n", **{"covariates": "depth"} | options)
    assert "--drop" not in str(caught.value) and "--missing" not in str(caught.value)


@serial
def test_a_short_row_with_a_limit_is_not_dropped(read):
    with pytest.raises(ValueError, match=r"line 3 has 3 fields.*a value for it\.$"):
        read("x y depth value\n1 2 3 4\n1 2 <4\n", value="value", drop_incomplete=True)


@pytest.mark.parametrize(
    ("row", "options"),
    [
        ("1,2,,<4", {"noise": "sd", "drop_incomplete": True}),
        ("1,2,3,ND", {"missing": "ND"}),
        ("1,2,3,<4", {"missing": "<4"}),
    ],
)
def test_dropping_a_limit_on_request_is_called_a_bias(read, row, options):
    with pytest.warns(UserWarning) as caught:
        read(f"x,y,sd,value\n1,2,3,4\n{row}\n", **options)
    assert "1 result (line 3) beyond a limit" in str(caught[1].message)
    assert "biases" in str(caught[1].message)


@serial
@pytest.mark.parametrize("delimiter", ", ")
def test_signs_in_a_column_of_their_own_draw_a_warning(read, delimiter):
    with pytest.warns(UserWarning, match=r"'remark' has < or > in 1 row \(line 3\)"):
        read("x,y,remark,value\n1,2,=,4\n3,4,<,0.5\n".replace(",", delimiter))
