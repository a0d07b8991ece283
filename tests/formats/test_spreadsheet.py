import itertools

import numpy as np
import pytest
from chain_samples import write

import ddqueue
from ddqueue import InputError
from ddqueue.formats.chains import spreadsheet

MATRICES = [
    [[0.7, 0.3], [0.2, 0.8]],
    [[0, 1], [1, 0]],
    [[0, 1], [0, 1]],
    [[1, 0], [1, 0]],
    [[-2, 2], [0, 0]],
    [[0, 0], [2, -2]],
    [[0, 1, 0], [0, 0, 1], [0.5, 0.5, 0]],
    [[-1.5, 1, 0.5], [0, 0, 0], [0, 3, -3]],
    [[-1, 0, 0], [1, -2, 0], [0, 2, 0]],
    [[0, 0.5, 0.5], [0, 0.25, 0.75], [0, 1, 0]],
]


def read(folder, text):
    return ddqueue.load(write(folder, {"chain.csv": text})).matrix.toarray().tolist()


def sheets(matrix):
    """The matrix in every combination of the things that people do."""
    words = ["Très calme", "busy, very", "3+"][: len(matrix)]
    numbers = [str(k) for k in range(len(matrix))]
    namings = [(None, None), (words, None), (None, words), (words, words), (numbers, numbers), (words, numbers)]
    for (top, side), corner, delimiter, zero, title, end in itertools.product(
        namings, ["", "from/to"], ",;\t", ["0", ""], ["", "Rates\n", "Ward 3, May\n\n"], ["", "\nSource: us\n"]
    ):
        rows = [[f"{x:g}".replace(".", "," if delimiter == ";" else ".") if x else zero for x in row] for row in matrix]
        rows = [[name, *row] for name, row in zip(side, rows, strict=True)] if side else rows
        rows = [[corner] * bool(side) + top, *rows] if top else rows
        if not corner or (top and side):
            lines = [delimiter.join(f'"{cell}"' if delimiter in cell else cell for cell in row) for row in rows]
            yield title + "\n".join(lines) + "\n" + end


@pytest.mark.parametrize("matrix", MATRICES, ids=str)
def test_any_dressing_gives_the_clean_matrix(matrix):
    wrong = []
    for text in sheets(matrix):
        try:
            found = spreadsheet.parse(text).matrix.tolist()
        except InputError as error:
            found = str(error)
        if found != matrix:
            wrong.append((text, found))
    assert wrong[:: len(wrong) // 6 + 1] == []


@pytest.mark.parametrize(
    "text",
    [
        "0.7 0.3\n  0.2   0.8\n",
        "0.7,\t0.3\n0.2,\t0.8\n",
        "0.7|0.3\n0.2|0.8\n",
        "sep=;\n0,7;0,3\n0,2;0,8\n",
        '"0,7","0,3"\n"0,2","0,8"\n',
        "70%,30 %\n20%,80%\n",
        "7/10,3/10\n1/5,4/5\n",
        "0.7,0.3,\n0.2,0.8,\n,,\n,,\n",
        "Weather,,\n,,\n,0.7,0.3\n,0.2,0.8\n",
        ",,dry,wet\n,dry,0.7,0.3\n,,,\n,wet,0.2,0.8\n",
        "0,1\n0.7,0.3\n0.2,0.8\n",
        "state,10,20\n10,0.7,0.3\n20,0.2,0.8\n",
        "1,0.7,0.3\n2,0.2,0.8\n",
        '"dry","wet"\n"dry",0.7,0.3\n"wet",0.2,0.8\n',
        ",WET,Dry\ndry,0.3,0.7\nwet,0.8,0.2\n",
        ",to dry,to wet\nfrom dry,0.7,0.3\nfrom wet,0.2,0.8\n",
        ",dry,wet,Row sum\ndry,0.7,0.3,1\nwet,0.2,0.8,1\n",
        ",dry,wet\ndry,0.7,0.3\nwet,0.2,0.8\nTotal,0.9,1.1\n",
        ",partial,total\npartial,0.7,0.3\ntotal,0.2,0.8\n",
        "wet,dry,state\n0.3,0.7,dry\n0.8,0.2,wet\n",
        "state,dry,wet,note\ndry,0.7,0.3,checked\nwet,0.2,0.8,\n",
        "Weather\nsource,state,dry,wet\nsurvey,dry,0.7,0.3\nsurvey,wet,0.2,0.8\n",
        "# saved by savetxt\n7.0e-01,3.0E-01\n+.2,0.8\n",
    ],
)
def test_other_habits(tmp_path, text):
    np.testing.assert_allclose(read(tmp_path, text), [[0.7, 0.3], [0.2, 0.8]], rtol=1e-15)


@pytest.mark.parametrize(
    "text",
    [
        "-1.500;1.500\n0,5;-0,5\n",
        '"-1,500","1,500"\n0.5,-0.5\n',
        "\u22121\u202f500;1\u202f500\n0,5;\u22120,5\n",
        '"(1,500.00)","1,500.00"\n0.50,(0.50)\n',
        "-1'500;1'500\n0.5;-0.5\n",
    ],
)
def test_thousands(tmp_path, text):
    assert read(tmp_path, text) == [[-1500, 1500], [0.5, -0.5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no matrix"),
        ("-1.500;1.500\n2;-2\n", "line 1: '-1.500' is ambiguous"),
        ('"-1,500","1,500"\n2,-2\n', "line 1: '-1,500' is ambiguous"),
        ("0.7,0.3\n0.2,O.8\n", "line 2: 'O.8' in column 2 is not a number"),
        ("0.7,#REF!\n0.2,0.8\n", "line 1: '#REF!' in column 2 is not a number"),
        (",a,b,c\na,n/a,1,\nb,,,1\nc,1,,\n", "line 2: 'n/a' in column 2 is not a number"),
        (",a,b\na,1,#REF!\nb,1,#REF!\n", "line 2: '#REF!' in column 3 is not a number"),
        ("0.7,0.3\nnan,1\n", "line 2: 'nan' in column 1 is not a number"),
        ("0.7,0.3\n1,1e999\n", "row 2 on line 2, column 2 is inf"),
        ("0.5,0.5\n1\n", "line 2 has 1 of the 2 entries"),
        ("0.5,0.5\n0.5,0.25,0.25\n", "line 2 has 3 entries"),
        ("0.5,0.25,0.25\n0.5,0.25,0.25\n", "lines 1 to 2: the matrix must be square, but is 2 by 3"),
        ("0,7,0,3\n0,2,0,8\n", "must be square"),
        ("title\n,a,b\na,0.7,0.3\nb,0.2,0.7\n", "row 2 ('b') on line 4 sums to 0.9"),
        (",b,c\na,0.7,0.3\nb,0.2,0.8\n", "line 3: 'b' is row 2 but column 1"),
    ],
)
def test_refusals_name_the_line(tmp_path, text, message):
    with pytest.raises(InputError) as refusal:
        read(tmp_path, text)
    assert message in str(refusal.value)


def test_an_unknown_code_page_is_refused_only_in_the_names(tmp_path):
    (tmp_path / "m.csv").write_bytes("Погода\n,dry,wet\ndry,0.7,0.3\nwet,0.2,0.8\n".encode("cp1251"))
    assert spreadsheet.read(tmp_path / "m.csv").origin.names == ["dry", "wet"]
    (tmp_path / "m.csv").write_bytes(",dry,сыро\ndry,0.7,0.3\nсыро,0.2,0.8\n".encode("cp1251"))
    with pytest.raises(InputError, match="line 1 is in a code page"):
        spreadsheet.read(tmp_path / "m.csv")
