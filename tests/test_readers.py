import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import homps
from homps import TABLES
from homps_run import readers


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    path = tmp_path_factory.mktemp("readers") / "table.txt"

    def to_file(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return path

    return to_file


STYLES = [(",", "."), (", ", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), ("   ", "."), (" ", ",")]


@given(
    st.integers(2, 4).flatmap(
        lambda n: st.lists(st.lists(st.floats(-1e200, 1e200), min_size=n, max_size=n), min_size=1)
    ),
    st.sampled_from(STYLES),
    st.sampled_from("eEdD"),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n", "  # note, 3\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    st.sampled_from(["", "Dichte für 300 K, Lauf 2\n", "2024 run at room temperature\n\nw S\n", "% made by hand\n"]),
)
def test_any_way_of_saving_gives_the_same_numbers(write, rows, style, exponent, newline, encoding, title):
    lines = [style[0].join(f"{x:.17e}".replace(".", style[1]).replace("e", exponent) for x in row) for row in rows]
    assert readers.read_table(write(title + newline.join(lines) + newline, encoding)).values.tolist() == rows


@pytest.mark.parametrize(
    "text",
    [
        "0 0\n1 0.5\n3 0.25\n",
        "3 0.25\n1 0.5\n",
        '"omega","S"\n"1","0,5"\n,\n"3","0,25"\n',
        "w;S;\n1;0,5;\n3;0,25;\n",
        "w,S,remark\n1,0.5,checked\n3,0.25,ok\n",
        "\uff11 \uff10.\uff15\n3 0.25\n",
        "S,omega\n0.5,1\n0.25,3\n",
        " 1.0D+00  5.0-001\n 3.0D+00  2.5D-01\n",
    ],
)
def test_spectral_density_is_interpolated(write, text):
    assert homps.read_spectral_density(write(text))([0.5, 2, 3.1]).tolist() == [0.25, 0.375, 0]


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (homps.read_spectral_density, "# S\n1 1\n412 -1e-9\n", r"negative at ω = 412 \(line 3"),
        (homps.read_spectral_density, "1 1\n2 1\n2 3\n", "repeated.*line 3"),
        (homps.read_spectral_density, "1,5,0,25\n2,5,0,3\n", "line 1.*decimal commas"),
        (homps.read_spectral_density, "100;2\n1,250;3\n", "line 2.*thousands"),
        (homps.read_spectral_density, "1.5;2\n2,5;3\n", "one decimal mark"),
        (homps.read_spectral_density, "1 1\n2 nan\n", "line 2.*nan"),
        (homps.read_spectral_density, "1 oops\n2 1\n3 1\n", "line 1.*oops"),
        (homps.read_spectral_density, "w,S\nca. 1,1\n2,1\n3,1\n", "line 2.*ca. 1"),
        (homps.read_spectral_density, "1,1\n2,\n3,1\n", "line 2"),
        (homps.read_spectral_density, "only words\n", "no line"),
        (homps.read_matrix, "1 2.0001\n2 1\n", r"\(0, 1\) in line 1 is 2.0001"),
        (homps.read_matrix, "1 2 3\n2 1 0\n", "square"),
        (homps.read_matrix, "1 2\n2 1 7\n", "line 2"),
        (lambda path: readers.read_reference(path, ["sx", "sy", "sz"]), "0 1\n1 0\n", "header"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(write, reader, text, message):
    with pytest.raises(ValueError, match=message):
        reader(write(text))


def test_shipped_matrix():
    assert np.array_equal(homps.read_matrix(TABLES / "fmo_hamiltonian.txt"), np.loadtxt(TABLES / "fmo_hamiltonian.txt"))


def test_reference_columns_go_by_name(write):
    times, table = readers.read_reference(write("sz,t,sx_err,sx\n0.5,1,9,0.1\n1,0,9,0\n"), ["sx", "sy", "sz"])
    assert (times.tolist(), {k: v.tolist() for k, v in table.items()}) == ([0, 1], {"sx": [0, 0.1], "sz": [1, 0.5]})


def test_size_limits(write, monkeypatch):
    monkeypatch.setattr(readers, "MAX_ROWS", 3)
    with pytest.raises(ValueError, match="limit of 3 rows"):
        readers.read_table(write("1 2\n" * 4))
    monkeypatch.setattr(readers, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="larger than the limit"):
        readers.read_table(write("1 2\n" * 3))


SITES = ["p0", "p1", "p2"]


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("t,P1,P2,P3", {"p0": 1, "p1": 2, "p2": 3}),
        ("t,site 3,site 1,site 2", {"p0": 2, "p1": 3, "p2": 1}),
        ("time,rho_00,rho_22,rho_11", {"p0": 1, "p1": 3, "p2": 2}),
        ("t,p0,p0_err,p2", {"p0": 1, "p2": 3}),
    ],
)
def test_reference_sites_may_count_from_0_or_1(write, header, expected):
    _, table = readers.read_reference(write(header + "\n0,1,2,3\n1,1,2,3\n"), SITES)
    assert {name: column[0] for name, column in table.items()} == expected


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("t,P1,P2,x", "from 0 or from 1"),
        ("t,p0,p1,p3", "names site 3"),
        ("t,P2,P3,P4", "site 4"),
        ("t,p0,P0,p1", "twice"),
    ],
)
def test_reference_sites_that_are_ambiguous_are_refused(write, header, cause):
    with pytest.raises(ValueError, match=cause):
        readers.read_reference(write(header + "\n0,1,2,3\n1,1,2,3\n"), SITES)


def test_a_matrix_that_is_symmetric_to_six_digits_is_read(write):
    matrix = homps.read_matrix(write("1 0.333333\n0.333334 2\n"))
    assert matrix.tolist() == [[1, pytest.approx(0.3333335)], [matrix[0, 1], 2]]


@pytest.mark.parametrize(
    "text",
    ["1 0 0.5\n0 2 0\n", "1 1 0 0.5\n2 0 2 0\n", "mu_z;mu_x;mu_y\n0,5;1;0\n0;0;2\n", "site,a,b,c\n7,1,0,0.5\n9,0,2,0"],
)
def test_dipoles(write, text):
    assert homps.read_vectors(write(text)).tolist() == [[1, 0, 0.5], [0, 2, 0]]


def test_dipoles_with_two_columns_need_a_header(write):
    assert homps.read_vectors(write("site mu\n1 0.5\n2 3\n")).tolist() == [0.5, 3]
    with pytest.raises(ValueError, match="2 columns"):
        homps.read_vectors(write("1 0.5\n2 3\n"))


@pytest.mark.parametrize("cell", ["NaN", "n/a", "#DIV/0!"])
def test_a_missing_first_dipole_does_not_pass_for_a_header(write, cell):
    with pytest.raises(ValueError, match="line 2.*not a plain finite number"):
        homps.read_vectors(write(f"mu\n{cell}\n1\n2\n"))


@given(
    st.lists(st.lists(st.integers(-(10**9), 10**9), min_size=2, max_size=2), min_size=1),
    st.sampled_from([(",", ",", "."), (";", " ", ","), (";", ".", ","), ("\t", "\xa0", ","), (";", "'", ".")]),
)
@example(tenths=[[0, 0], [50_000_000, 0]], style=("\t", "\xa0", ","))
def test_thousands_separators_as_spreadsheets_write_them(write, tenths, style):
    delimiter, thousands, decimal = style
    cells = [[f"{x / 10:,.1f}".translate({44: thousands, 46: decimal}) for x in row] for row in tenths]
    lines = [delimiter.join(f'"{cell}"' if delimiter in cell else cell for cell in row) for row in cells]
    assert np.array_equal(readers.read_table(write("\n".join(lines))).values, np.divide(tenths, 10))


@pytest.mark.parametrize(
    "text",
    ['"12,410.5",-87.7\n-87.7,"12,530"', "12 410,5;-87,7\n-87,7;12 530", "12 410,5\t-87,7\n-87,7\t12 530"],
)
def test_a_hamiltonian_from_a_spreadsheet(write, text):
    assert homps.read_matrix(write(text)).tolist() == [[12410.5, -87.7], [-87.7, 12530]]
