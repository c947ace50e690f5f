import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.tables import read_table
from hpc_mcgms.io.readers.text import read_bytes

CLEAN = "1.5,2.25,300.0\n4.5,0.005,6.0\n"
VALUES = [[1.5, 2.25, 300], [4.5, 0.005, 6]]
BOX = {"cells": [3, 2]}


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\n,,,\n\n"),
        ("Perméabilité, couche 85\n" + CLEAN).encode("cp1252"),
        "Layer 85,,\n" + CLEAN,
        "# from np.savetxt\n" + CLEAN.replace(",", " "),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        '"1,5","2,25","300"\n"4,5","0,005","6"\n',
        "  1.5D0  2.25d+00  3.D2\n  4.5  .5D-2  6\n",
        "1.5\n2.25\n300\n4.5\n0.005\n6",
        "1.5 2.25 300 4.5\n0.005 6\n",
    ],
)
def test_saved_forms_give_the_clean_values(save, grid, content):
    assert grid(BOX, file=save("k.CSV", content)).tolist() == VALUES


def test_columns_by_number_and_name_beside_text(save, grid):
    rows = "".join(f"sand {i};{i + 1},5;{2 * i + 1}\n" for i in range(6))
    path = save("k.csv", "Well data 2020;;\nrock;Kx;Ky\n-;mD;mD\n" + rows)
    kx, ky = np.arange(6).reshape(2, 3) + 1.5, 2 * np.arange(6).reshape(2, 3) + 1
    assert np.array_equal(grid(BOX, file=path, column=1), kx)
    assert np.array_equal(grid(BOX, file=path, column=["kx", "KY"]), np.dstack([kx, ky]))
    with pytest.raises(InputError, match="rock, Kx, Ky"):
        grid(BOX, file=path, column="kz")


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("1,5\n2,5\n3\n4,5\n5,5\n6,5\n", {"column": 0}, "decimal comma, or two columns"),
        ("1,234\t2\t3\n4\t5\t6\n", {}, "thousands separator"),
        ("1.234,5;2;3\n4;5;6\n", {}, "line 1, column 0.*decimal mark"),
        ("1.234;2;3\n4;5;6\n", {}, "thousands separator"),
        ("1.5,2,3\n4,,6\n", {}, "line 2, column 1"),
        ("1.5,2,3\n4,n/a,6\n", {}, "line 2, column 1: 'n/a'"),
        ("n/a,2.5,3\n4,5,6\n7,8,9\n", {}, "line 1, column 0"),
        ("1.5,2\n3,4,5,6\n", {}, "line 2: 4 values"),
        ("1.5,2\n3,4\n5,6\n", {}, "transpose"),
        ("1.5,2\n" * 6, {}, "coefficient.column"),
        ("kx,ky\n" + "1,5,2,5\n" * 6, {"column": 0}, "decimal commas"),
        ("1\n2\n3\n4\n5\n", {}, "5 values, but the mesh has 3 x 2"),
        ("1.5,2,3\n4,-5,6\n", {}, r"-5 in the cell at .* index \[1, 1\] of .*k.csv"),
        ("1.5,2,3\n4,nan,6\n", {}, "nan in the cell"),
        ("only words\n", {}, "not rows of numbers"),
        ("", {}, "empty"),
        (b"\x5c\1" + bytes(150) + b"\0\xd8" * 9, {}, "not a text file"),
        (b"PK\3\4\0\0\xff\xfe1234567890", {}, "not a text file"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-6], {}, "damaged gzip"),
    ],
)
def test_ambiguous_or_wrong_tables_are_refused(save, grid, content, keys, message):
    with pytest.raises(InputError, match=message):
        grid(BOX, file=save("k.csv", content), **keys)


def test_decimal_settles_one_column_or_two(save, grid):
    path = save("k.csv", "1,5\n" * 6)
    assert (grid(BOX, file=path, decimal=",") == 1.5).all()
    assert (grid(BOX, file=path, decimal=".", column=1) == 5).all()


def test_three_columns_are_not_taken_for_a_narrow_box(save, grid):
    with pytest.raises(InputError, match="coefficient.column"):
        grid({"size": [1, 1]}, file=save("k.csv", "1.0,2,3\n" * 12))


def test_spe10_layout_has_its_first_layer_on_top(save, grid):
    k = np.arange(1.0, 73).reshape(3, 4, 2, 3)
    path = save("spe_perm.dat")
    np.savetxt(path, k.reshape(-1, 6), delimiter="\t")
    keys = {"file": path, "layout": "spe10"}
    assert np.array_equal(grid(BOX, **keys, layer=3, column=1), k[1, 2])
    assert np.array_equal(grid(BOX, **keys, layer=1), np.dstack(k[:2, 0]))
    assert np.array_equal(grid({"cells": [3, 2, 4]}, **keys), np.moveaxis(k[:, ::-1], 0, -1))


def test_decompression_stops_at_the_limit(save):
    with pytest.raises(InputError, match="limit"):
        read_bytes(save("k.gz", gzip.compress(bytes(10**6))), 10**4)


@given(
    values=arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-1e30, 1e30)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", " .", "|."]),
    exponent=st.sampled_from("eEdD"),
    end=st.sampled_from(["\n", "\r\n", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    header=st.booleans(),
)
def test_any_table_comes_back(save, values, marks, exponent, end, encoding, header):
    rows = [[f"{v:.17e}".replace("e", exponent).replace(".", marks[1]) for v in r] for r in values]
    rows = [[f"k{j}" for j in range(values.shape[1])]] * header + rows
    text = "".join(marks[0].join(row) + end for row in rows)
    decimal = marks[1] if values.shape[1] == 1 else None
    table = read_table(save("t.txt", text.encode(encoding)), None, decimal)
    assert np.array_equal(table.values, values)
    assert table.names == (rows[0] if header else None)


@given(st.text('0123456789,;.\t \n"eD-#k|', max_size=40), st.sampled_from([None, [0], ["k"]]))
def test_any_text_is_read_or_refused(save, text, columns):
    try:
        assert read_table(save("t.txt", text), columns).values.size
    except InputError as error:
        assert "t.txt" in str(error)
