"""Tables as other programs save them give the clean table's numbers, or a message with the cause."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from crosscheck.tables.matching import parse_table, read_table
from levysde import SDE, Brownian, Case, CaseError

CASE = Case(SDE(Brownian(sigma=1), 1, 1), "y", steps=2, points=[-0.5, 1])
VALUES = [0.25, 1.234, -3e-5, 1500.5]
ROWS = "1,-0.5,0.25\n1,1,1.234\n2,-0.5,-3e-5\n2,1,1500.5\n"
CLEAN = "step,y,value\n" + ROWS
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")

FORMS = {
    "clean": CLEAN,
    "decimal commas": CONTINENTAL,
    "grouped thousands": CONTINENTAL.replace("1500", "1.500"),
    "spaced thousands": CONTINENTAL.replace("1500", "1\xa0500"),
    "quoted thousands": CLEAN.replace("1500.5", '"1,500.5"'),
    "quoted decimal commas": 'step,y,value\n1,"-0,5","0,25"\n1,1,"1,234"\n2,"-0,5",-3E-05\n2,1,"1500,5"',
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": CONTINENTAL.replace(";", "\t"),
    "title": 'My "solver, run 3\n\n' + CLEAN,
    "title with the header's words": "value by step and y\n" + CLEAN,
    "separator line": "sep=;\n" + CONTINENTAL,
    "empty rows": ",,\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "case and order": " Value ,Y,STEP\n1500.5,1,2\n0.25,-0.5,1\n-3e-5,-0.5,2\n1.234,1,1\n",
    "pandas": ",step,y,value\n" + "".join(f"{k},{row[0]}.0{row[1:]}\n" for k, row in enumerate(ROWS.split())),
    "R write.table": '"step" "y" "value"\n'
    + "".join(f'"{k}" {row.replace(",", " ")}\n' for k, row in enumerate(ROWS.split())),
    "numpy savetxt": "# step y value\n"
    + "".join("  " + "   ".join(f"{float(x):.18e}" for x in row.split(",")) + "\n" for row in ROWS.split()),
    "MATLAB comments": "% made by solve.m\n" + CLEAN + "% end\n",
    "Fortran exponent": CLEAN.replace("e-5", "D-05"),
    "typographic minus": CLEAN.replace(",-", ",−"),
    "appended twice": CLEAN + CLEAN,
    "errors not available": "step,y,value,error\n" + ROWS.replace("\n", ",NA\n"),
}


def values(text, case=CASE):
    return parse_table(text, case)[0].values.tolist()


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    assert values(FORMS[form]) == VALUES


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_encodings(tmp_path, encoding, ending):
    path = tmp_path / "t.csv"
    path.write_bytes(f"Lévy\n{CLEAN}".replace("\n", ending).encode(encoding))
    assert read_table(path, CASE)[0].values.tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (ROWS, "has no header"),
        ("step,y,value\n", "no rows"),
        (CLEAN.replace("value", "price"), "no column 'value'"),
        (CLEAN.replace("value", "value,Value"), "two columns named 'value'"),
        (CLEAN.replace("y,", "y1,y2,"), "the case has 1 state"),
        (CLEAN.replace("2,1,1500.5\n", ""), "lacks 1 of the case's 4 rows, first step 2, y = 1"),
        (CLEAN.replace("\n1,", "\n0,").replace("\n2,", "\n1,"), "the payoff itself is step 0"),
        (CLEAN + "3,1,0\n", "line 6: step must be a whole number from 0 to 2"),
        (CLEAN + "1.5,1,0\n", "line 6: step must be a whole number"),
        (CLEAN + "1,1,1.3\n", "lines 3 and 6 give different numbers for step 1, y = 1"),
        (CLEAN.replace("0.25", "NaN"), "line 2: value must be a finite number, not 'NaN'"),
        (CLEAN.replace("0.25", "1e999"), "line 2: value must be a finite number"),
        (CLEAN.replace("0.25", "1e300"), "line 2: the solver has overflowed"),
        (CLEAN.replace("0.25", ""), "line 2: value must be a finite number, not empty"),
        (CLEAN.replace("0.25", "0,25"), "line 2 has 4 cells.*semicolons"),
        (CLEAN.replace("1.234", '"1,234"'), "line 3: value '1,234' is ambiguous"),
        (CONTINENTAL.replace("1,234", "1.234"), "line 3: value '1.234' is ambiguous"),
        ("step,y,value,error\n" + ROWS.replace("\n", ",-1\n"), "error must be at least 0"),
        (CLEAN.replace("-0.5", "-0.51"), r"no rows at the case's point \[-0.5\]; the nearest is y = -0.51"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(CaseError, match=message):
        values(text)


def test_bare_decimal_commas_are_not_taken_for_row_names():
    with pytest.raises(CaseError, match="4 cells"):
        values("step,y,value\n1,1,1,25\n2,1,1,5\n", CASE.replace(points=[1]))


def test_what_is_left_unjudged_is_said():
    side, unused, _ = parse_table("step,y,value,eror\n" + ROWS + "0,1,1\n1,7,0\n", CASE)
    assert (side.values.tolist(), unused) == (VALUES, 2)
    assert "2 rows" in side.notes[0]
    assert "eror" in side.notes[1]


def test_the_limit_needs_its_rows():
    case = CASE.replace(limit=True)
    assert values(CLEAN + "Limit,1,8\nInf,-0.5,7\n", case) == [*VALUES, 7, 8]
    with pytest.raises(CaseError, match=r"lacks 2 .*--no-limit"):
        values(CLEAN, case)


@pytest.mark.parametrize(
    ("point", "written", "accepted"),
    [
        (1 / 3, "0.3333", True),
        (0.1 + 0.2, "0.3", True),
        (0.1, "0.100000001", True),
        (0, "1.2e-16", True),
        (1 / 3, "0.33", False),
        (1 / 3, "0.333300", False),
        (100.04, "100", False),
    ],
)
def test_rounded_points(point, written, accepted):
    case, text = CASE.replace(steps=1, points=[point]), f"step,y,value\n1,{written},5\n1,900,6\n"
    if accepted:
        assert values(text, case) == [5]
    else:
        with pytest.raises(CaseError, match="with all its digits"):
            values(text, case)


@pytest.mark.parametrize("points", [[0.33333, 0.33334], [0.33333, 0.3333]])
def test_one_row_never_serves_two_points(points):
    with pytest.raises(CaseError, match="no rows at"):
        values("step,y,value\n1,0.3333,5\n", CASE.replace(steps=1, points=points))


@settings(derandomize=True, deadline=None)
@given(
    numbers=st.lists(
        st.floats(-1e9, 1e9) | st.integers(-9999, 9999).map(lambda k: k / 1000), min_size=4, max_size=4
    ),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
    columns=st.permutations(range(4)),
    order=st.permutations(range(4)),
    quote=st.sampled_from(["", '"']),
    title=st.text(max_size=20),
)
def test_any_dialect_gives_the_numbers_back(numbers, dialect, columns, order, quote, title):
    separator, mark = dialect
    rows = [(1.0 + k // 2, CASE.points[k % 2][0], numbers[k], k) for k in order]
    lines = [
        separator.join(quote + str(row[k]).replace(".", mark) + quote for k in columns)
        for row in [("Step", "y", "VALUE", "index"), *rows]
    ]
    assert values("\n".join([title.replace("\r", ""), *lines])) == numbers


@settings(derandomize=True, deadline=None, max_examples=400)
@given(
    st.sampled_from(list(FORMS.values())),
    st.integers(0, 90),
    st.integers(0, 6),
    st.text(max_size=4) | st.text('0123456789e-.,;\t\n"# \0', max_size=6),
)
def test_damage_never_crashes_or_drops_a_row(text, start, length, junk):
    with suppress(CaseError):
        found = values(text[:start] + junk + text[start + length :])
        assert len(found) == CASE.rows
        assert np.isfinite(found).all()
