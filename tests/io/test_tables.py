import numpy as np
import pytest

from gpubeam.io.layout_tables import read_antennas, read_directions

PLAIN = "name,east,north,up\nBjörk,0.5,-1.25,0\nA 2,1200.5,2,0.125\n"
EXPECTED = [[0.5, -1.25, 0], [1200.5, 2, 0.125]]


def saved(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t").replace(".", ","),
        "sep=;\nname;east;north;up\nBjörk;0,5;−1,25;0\nA 2;1 200,5;2;1,25E-1\n;;;\n",
        'name,east,north,up\nBjörk,"0,5","-1,25",0\nA 2,"1.200,5",2,"0,125"\n',
        'name,east,north,up\nBjörk,.5,-1.25,+0\nA 2,"1,200.5",2.,0.125 # moved\n',
        '# Name  East (m)  North (m)  Up (m)\nBjörk  0.5 -1.25  0\n"A 2"  1200.5  2  0.125\n',
        "Survey of east north up positions\n\n UP_m , Name,Notes,NORTH [mm],east,east_error\n"
        "# a comment\n0,Björk,x,-1250,0.5,1\n,,,,,\n0.125,A 2,,2000,1200.5,1\n",
    ],
)
def test_antennas_however_they_were_saved(tmp_path, content):
    names, positions = read_antennas(saved(tmp_path, content))
    assert names == ["Björk", "A 2"] and positions.tolist() == EXPECTED


def test_legacy_code_pages(tmp_path):
    with pytest.warns(UserWarning, match="line 2: not UTF-8, so read as Windows-1252"):
        assert read_antennas(saved(tmp_path, PLAIN.encode("cp1252"))).names[0] == "Björk"
    cyrillic = PLAIN.replace("Björk", "Антенна").encode("cp1251")
    assert read_antennas(saved(tmp_path, cyrillic), "cp1251").names[0] == "Антенна"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,east,north\na,1,2\n", "no line is a header with the columns east,north,up"),
        ("east,north,up\n", "line 1: no rows"),
        (
            "east,north,up\n1,5,2,5,0\n",
            "line 2: 5 values stand under 3 headings; check for decimal commas",
        ),
        ("name east north up\nA 2 1 2 3\n", "line 2: .*quote names with spaces"),
        (
            "east\tnorth\tup\n1,234\t0\t0\n",
            "line 2: the comma in 1,234 may mark decimals or thousands",
        ),
        ("east;north;up\n0,5;0;0\n1.234;0;0\n", "line 3: 1.234 and 0,5 on line 2 mix"),
        ("east,north,up\n1,nan,0\n", "line 2: north must be a number, got 'nan'"),
        ("east,north,up\n1,1e999,0\n", "line 2: '1e999' is not a number"),
        ("east,north,up\n1,2\n", "line 2: up must be a number"),
        ("east,north,up\n0,0,0\n#DIV/0!,1,0\n", "line 3: east must be a number"),
        ("name,east,north,up\na,1,2,0\nTotal,1,2,0\n", "line 3: this looks like a row of totals"),
        ("east,east,north,up\n1,2,3,4\n", "line 1: 2 columns are named east"),
        ("east (deg),north,up\n1,2,3\n", "line 1: east must be in m"),
        (b"PK\3\4\0\0" + bytes(range(256)), "is not text"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"table.csv.*{message}"):
        read_antennas(saved(tmp_path, content))


@pytest.mark.parametrize(
    "content",
    [
        "east,north\n0.5,0\n",
        "Azimuth;Elevation\n90°;60,0°\n",
        "az (rad),el (rad)\n1.5707963268,1.0471975512\n",
        "east,north,azimuth,elevation\n0.5,0,90,60\n",
    ],
)
def test_directions(tmp_path, content):
    np.testing.assert_allclose(
        read_directions(saved(tmp_path, content)).vectors, [[0.5, 0, 0.75**0.5]], atol=1e-9
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("east,north\n0,0\n10,45\n", "line 3: .*for degrees name the columns"),
        ("azimuth,elevation\n0,-5\n", "line 2: elevation must be from 0 to 90"),
        ("east,north,azimuth,elevation\n0.5,0,0,60\n", "line 2: .*disagree"),
    ],
)
def test_bad_directions(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read_directions(saved(tmp_path, content))
