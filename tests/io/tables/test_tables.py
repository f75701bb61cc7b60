import numpy as np
import pytest

from gpubeam import Beamformer, read_antennas, read_directions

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
    table = read_antennas(saved(tmp_path, content))
    names, positions = table.names, table.positions
    assert names == ["Björk", "A 2"] and positions.tolist() == EXPECTED


def test_legacy_code_pages(tmp_path):
    with pytest.warns(UserWarning, match="line 2: not UTF-8, so read as Windows-1252"):
        assert read_antennas(saved(tmp_path, PLAIN.encode("cp1252"))).names[0] == "Björk"
    cyrillic = PLAIN.replace("Björk", "Антенна").encode("cp1251")
    assert read_antennas(saved(tmp_path, cyrillic), encoding="cp1251").names[0] == "Антенна"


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
        read_directions(saved(tmp_path, content)).directions, [[0.5, 0, 0.75**0.5]], atol=1e-9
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


ROWS = "0 100 0\n250 100 5\n"


@pytest.mark.filterwarnings("ignore:.*which is obeyed")
@pytest.mark.parametrize(
    ("header", "scales"),
    [
        ("# units: cm\neast north up", [0.01] * 3),
        ("Antenna positions (feet)\neast north up", [0.3048] * 3),
        ("# east and north in km, up in cm\neast north up", [1e3, 1e3, 0.01]),
        ("# up: height above the slab [mm]\neast north up", [1, 1, 1e-3]),
        ("# east north up # all in mm", [1e-3] * 3),
        ("# Columns (cm): east north up", [0.01] * 3),
        ("east north up\ncm cm mm", [0.01, 0.01, 1e-3]),
        ("east north up\n# [cm] [cm] [mm]", [0.01, 0.01, 1e-3]),
        ("# 21 cm array, errors in mm, converted from feet to m\neast north up", [1] * 3),
        ("# E N U", [1] * 3),
        ("East North Height", [1] * 3),
        ("# coordsys=LOC (local tangent plane)\n# x y z diam pad#", [1] * 3),
    ],
)
def test_a_unit_is_obeyed_wherever_it_stands(tmp_path, header, scales):
    positions = read_antennas(saved(tmp_path, f"{header}\n{ROWS}")).positions
    np.testing.assert_allclose(positions, np.array([[0, 100, 0], [250, 100, 5]]) * scales)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"# units: furlongs\neast north up\n{ROWS}", "line 1: the unit 'furlongs'"),
        (f"# in wavelengths\neast north up\n{ROWS}", "line 1: east must be in m"),
        (f"# in cm\neast north up\n{ROWS}# in mm\n", "line 5: this and line 1"),
        (f"east north up (cm)\n{ROWS}", "line 1: cm may be the unit of up or of all"),
        (f"# coordsys=XYZ\n{ROWS}", "must be Earth-centred"),
        ("# Columns: east north up\n0 0 0 6\n", "line 2: 4 values stand under 3"),
        ("# Positions east north up\n0 0 0 6\n", "line 1: 'positions' may be a label"),
    ],
)
def test_a_doubtful_unit_or_column_is_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read_antennas(saved(tmp_path, content))


@pytest.mark.parametrize(
    "content",
    [
        "Name\tNumber\tBeamID\tE\tN\tU\nA#1\t0\t0\t1.5\t2\t3\n",
        "# observatory=X\n# coordsys=LOC\n1.5 2 3 6. A#1\n",
        "east,north,up,unit,name\n150,200,300,cm,A#1\n",
        "name,x (east),y (north),z (up)\nA#1,1.5,2,3 # moved, twice\n",
    ],
)
def test_observatories_own_forms(tmp_path, content):
    table = read_antennas(saved(tmp_path, content))
    names, positions = table.names, table.positions
    assert names == ["A#1"] and positions.tolist() == [[1.5, 2, 3]]


def test_no_row_or_name_vanishes_as_a_comment(tmp_path):
    text = "east,north,name\n0.1,0,FRB 121102 #1\n#0.2,0,off\n0.3,0,#3\n"
    with pytest.warns(UserWarning, match="line 3 is taken for a comment"):
        assert read_directions(saved(tmp_path, text)).names == ["FRB 121102 #1", "#3"]
    assert read_directions(saved(tmp_path, 'name,east,north\n"#2",0,0\n')).names == ["#2"]


def test_ecsv_as_astropy_writes_it(tmp_path, monkeypatch):
    from astropy import units
    from astropy.table import QTable, Table

    path = tmp_path / "a.ecsv"
    columns = {"name": ["A 1"], "az": [np.pi / 2] * units.rad, "alt": [3600] * units.arcmin}
    Table(columns).write(path)
    vectors = read_directions(path).directions
    assert read_directions(path).names == ["A 1"]
    np.testing.assert_allclose(vectors, [[0.5, 0, 0.75**0.5]], atol=1e-12)
    monkeypatch.setattr("gpubeam.io.tables.ecsv.recognizes", lambda _: False)
    with pytest.warns(UserWarning, match="which is obeyed"):
        np.testing.assert_allclose(read_directions(path).directions, vectors)
    monkeypatch.undo()
    QTable({"east": [0.1] * units.deg, "north": [0.1] * units.deg}).write(path, overwrite=True)
    with pytest.raises(ValueError, match="east must be in cosine, not 'deg'"):
        read_directions(path)


def test_tables_serve_as_plain_arrays_but_sources_on_the_sky_do_not(tmp_path):
    antennas = read_antennas(saved(tmp_path, PLAIN), site=(40, 10, 0))
    assert np.asarray(antennas).tolist() == EXPECTED and antennas.site.latitude == 40
    fixed = read_directions(saved(tmp_path, "east,north\n0.6,0"))
    np.testing.assert_allclose(
        Beamformer(antennas, [3e8], directions=fixed).directions, [[0.6, 0, 0.8]]
    )
    with pytest.raises(TypeError, match="sources on the sky"):
        Beamformer(antennas, [3e8], directions=read_directions(saved(tmp_path, "ra,dec\n83,22")))
