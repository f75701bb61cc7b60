"""An option acts, or the user hears that it does not apply."""

import hashlib
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from recorders import batches_of, pcap
from reference import noise

from gpubeam.cli import main
from gpubeam.engine.base import Engine
from gpubeam.pipeline import launcher

BAND = "--first-frequency 410e6 --channel-width 390625"
RAW = "obs.0000.raw"
BARE = f"bare.bin --sample-format int4-real-high --channels 5 --n-pol 2 {BAND}"
SPEAD = f"heaps.pcap --channels 5 {BAND}"
FILTERBANK = "--directions one.csv -o out.fil"
# For each command, a line that works; {} is where a recording goes.
LINES = {
    "run": "run {} --antennas rough.csv --time-average 96 -o out.h5",
    "tie": "tie {} --antennas rough.csv --directions one.csv -o out.dada",
    "calibrate": "calibrate {} --antennas rough.csv --sources one.csv -o gains.h5",
    "localize": "localize {} --antennas rough.csv --on 0.002,0.003 --json",
    "plan": "plan {} --antennas rough.csv",
    "info": "info {} --antennas rough.csv",
    "plot": "plot saved.h5",
    "simulate": "simulate --blocks 1 --grid 2,3 --on 0,0.001 -o new",
    "selftest": "selftest --time-average 1",
    "demo": "demo",
}
# For each option, another value for it; and before that, what else the line needs.
CHANGES = {
    "output": "-o other.svg",
    "overwrite": ("-o taken.png", "--overwrite"),
    "config": "--config site.toml",
    "antennas": "--antennas other.csv",
    "instrument": (f"{BARE} --sample-time 3e-5", "--instrument hirax"),
    "tolerance": ("--antennas rougher.csv", "--tolerance 0.06"),
    "cell_size": "--cell-size 0.05",
    "encoding": ("--antennas ebcdic.csv", "--encoding cp500"),
    "file_format": (BARE.replace("bare.bin", "bare.npy"), "--file-format binary"),
    "sample_format": (BARE, "--sample-format offset4-real-low"),
    "n_channels": (BARE, "--channels 3"),
    "n_pol": (BARE, "--n-pol 1"),
    "first_frequency": "--first-frequency 5e8",
    "channel_width": "--channel-width 1e6",
    "sample_time": "--sample-time 3e-6",
    "axes": (f"turned.npy {BAND}", "--axes antenna,time,channel,pol"),
    "conjugate": "--conjugate",
    "start_mjd": "--start-mjd 60000",
    "block_samples": (f"{BARE} --axes antenna,time,channel,pol", "--block-samples 64"),
    "header_bytes": (BARE, "--header-bytes 60000"),
    "dataset": (f"two.h5 {BAND}", "--dataset other"),
    "gains": "--gains gains.npy",
    "weighting": ("--gains solved.h5", "--weighting equal"),
    "mask": "--mask mask.npy",
    "directions": "--directions beams.csv",
    "window": "--window hann",
    "taper": "--taper hann",
    "taps": ("--directions beams.csv", "--taps 3"),
    "baseline_weights": "--baseline-weights weights.npy",
    "polarization": "--polarization stokes",
    "feeds": ("--polarization separate", "--feeds circular"),
    "time_average": "--time-average 2",
    "channel_average": "--channel-average 5",
    "average_first": ("--directions beams.csv --channel-average 5", "--average-first"),
    "upchannelize": "--upchannelize 2",
    "pfb_taps": ("--upchannelize 2", "--pfb-taps 2"),
    "precision": "--precision half",  # It acts only on a GPU: see test_conformance.py.
    "fft_shape": "--fft-shape 5,9",
    "backend": "--backend numpy",
    "threads": "--threads 7",
    "device": "--device 3",
    "fused": "--no-fused",
    "self_check": "--no-self-check",
    "tile_bytes": "--tile-bytes 100000",
    "independent": "--independent",
    "on": "--on 0.0005,0.0025",
    "off": "--off 0,0.001",
    "dispersion_measure": "--dm 2",
    "guess": ("--antennas wide.csv --channel-width 1000", "--guess -0.6,0.6"),
    "site": "--site 40,10,0",
    "phase_error": "--phase-error 0.1",
    "refine": "--refine",
    "plot": "--plot page.png",
    "as_json": "--json",
    "beam": "--beam 0",
    "rows": "--rows 2,9",
    "grid": "--grid 3,3",
    "spacing": "--spacing 1,1",
    "blocks": "--blocks 2",
    "direction": "--direction 0.1,0.1",
    "power": "--power 1",
    "seed": "--seed 1",
    "bits": (FILTERBANK, "--bits 8"),
    "split_products": (f"{FILTERBANK} --polarization stokes", "--split-products"),
    "telescope_id": (FILTERBANK, "--telescope-id 7"),
    "rollover": "--rollover 0.003",
    "parts": "--parts",
    "adc_rate": (SPEAD.replace("heaps", "fast"), "--adc-rate 7812500"),
    "sync_time": (SPEAD, "--sync-time 1.7e9"),
    "first_channel": (SPEAD.replace("heaps", "higher"), "--first-channel 5"),
    "flag": ("gap.bin" + BARE.removeprefix("bare.bin"), "--flag"),
    "sources": "--sources another.csv",
    "method": "--method redundant",
    "duration": "--duration 0.004",
    "source": ("--site 40,10,0", "--source 110,45"),
    "period": "--period 0.0002 --on 0,0.0001",
    "calibrator": "--calibrator 0,0,1",
    "faults": "--faults",
    "rate": "--rate 1",
    "streams": "--streams 2",
    "loss": "--loss 0.5",
    "phase_centre": ("--site 40,10,0 --directions one.csv", "--phase-centre 20,45"),
    "true_delays": ("--antennas vast.csv --directions one.csv", "--no-true-delays"),
    "pointing_interval": ("--site 40,10,0 --directions sky.csv", "--pointing-interval 0.001"),
    "search_radius": ("--guess 0.3,-0.2", "--search-radius 20"),
    "centre_power": ("--site 40,10,0 --phase-centre 110,45", "--centre-power 1"),
}
# Where one command needs more, or another value.
OWN_CHANGES = {
    ("simulate", "true_delays"): ("--spacing 60,60", "--true-delays"),
    ("simulate", "phase_centre"): ("--site 40,10,0", "--phase-centre 110,45"),
    ("calibrate", "phase_centre"): ("--site 40,10,0", "--phase-centre 20,45"),
    ("localize", "phase_centre"): ("--site 40,10,0", "--phase-centre 20,45"),
    ("plan", "true_delays"): (f"{CHANGES['true_delays'][0]} --time-average 96", "--no-true-delays"),
    ("tie", "feeds"): "--feeds circular",
    ("simulate", "overwrite"): ("-o .", "--overwrite"),
    ("simulate", "site"): ("--source 110,45", "--site 40,10,0"),
    ("simulate", "instrument"): "--instrument hirax",
    ("simulate", "sample_format"): "--sample-format int8",
    ("simulate", "n_channels"): "--channels 3",
    ("localize", "overwrite"): ("--plot taken.png", "--overwrite"),
    ("localize", "sync_time"): (f"{SPEAD} --site 40,10,0", "--sync-time 1.7e9"),
    ("tie", "overwrite"): ("-o taken.dada", "--overwrite"),
    ("calibrate", "flag"): (CHANGES["flag"][0], "--no-flag"),
    ("calibrate", "start_mjd"): ("--site 40,10,0 --sources sky.csv", "--start-mjd 60676.01"),
    ("calibrate", "sync_time"): (
        f"{SPEAD} --site 40,10,0 --sources sky.csv",
        "--sync-time 1735689600",
    ),
    **{
        (command, "site"): (f"--{table} sky.csv", "--site 40,10,0")
        for command, table in [
            ("run", "directions"),
            ("tie", "directions"),
            ("plan", "directions"),
            ("calibrate", "sources"),
        ]
    },
    ("info", "site"): ("--antennas earth.csv", "--site 0,0,0"),
    ("calibrate", "tolerance"): ("--method redundant --antennas rougher.csv", "--tolerance 0.06"),
    ("calibrate", "cell_size"): ("--method redundant --antennas rougher.csv", "--cell-size 0.35"),
    ("tie", "encoding"): ("--antennas ebcdic.csv --directions ebcdic-one.csv", "--encoding cp500"),
    ("calibrate", "encoding"): (
        "--antennas ebcdic.csv --sources ebcdic-one.csv",
        "--encoding cp500",
    ),
}
# A warning alone counts only where there is nothing to act on, such as no GPU or no second rank.
ONLY_WARN = [
    ("selftest", "device"),
    ("run", "parts"),
    *[(command, "precision") for command in ("run", "plan")],
    *[("plan", name) for name in ("start_mjd", "sync_time")],
    *[("tie", name) for name in ("tolerance", "cell_size", "fused")],
    ("calibrate", "fused"),
    *[("simulate", name) for name in ("rate", "streams", "loss")],
]
# These need an error and a listener: see test_errors.py and test_live.py.
TESTED_ELSEWHERE = ("traceback", "send")
CONFIG = """
run.window = "hann"
tie.conjugate = true
calibrate.conjugate = true
localize.dm = 2
plan.upchannelize = 2
info.conjugate = true
plot.beam = 0
simulate.seed = 1
selftest.json = true
demo.backend = "numpy"
"""
OPTIONS = [
    (name, option.name)
    for name, command in main.gpubeam.commands.items()
    for option in command.params
    if option.opts[0].startswith("--") and option.name not in TESTED_ELSEWHERE
]


@pytest.fixture(scope="session")
def inputs(simulated, tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("inputs"), np.random.default_rng(0)
    shutil.copytree(simulated, folder, dirs_exist_ok=True)
    (folder / "rough.csv").write_text(
        (folder / "antennas.csv").read_text().replace("antenna0,0,", "antenna0,0.004,")
    )
    table = (folder / "antennas.csv").read_text()
    (folder / "rougher.csv").write_text(table.replace("antenna0,0,", "antenna0,0.05,"))
    (folder / "ebcdic.csv").write_text(table, "cp500")
    (folder / "ebcdic-one.csv").write_text("east,north\n0.31,-0.22", "cp500")
    rows = [f"{0.3 * (i // 6)},{0.2 * (i % 6)},0" for i in range(12)]
    (folder / "other.csv").write_text("\n".join(["east,north,up", *rows]))
    rows = [f"{3.5 * (i // 4)},{3 * (i % 4)},0" for i in range(12)]
    (folder / "wide.csv").write_text("\n".join(["east,north,up", *rows]))
    rows = [f"{350 * (i // 4)},{300 * (i % 4)},0" for i in range(12)]
    (folder / "vast.csv").write_text("\n".join(["east,north,up", *rows]))
    (folder / "another.csv").write_text("east,north\n-0.1,0.4")
    (folder / "bare.bin").write_bytes(rng.bytes(120 * 2304))
    shutil.copy(folder / "bare.bin", folder / "bare.npy")
    np.save(folder / "turned.npy", noise(rng, 12, 2304, 5, 2))
    (folder / "gap.bin").write_bytes(rng.bytes(120 * 1792) + bytes(120 * 512))
    samples = rng.normal(0, 9, (2304, 5, 2, 12, 2)).round().astype(np.int8)
    captures = {"heaps": {}, "higher": {"first_channel": 5}, "fast": {"ticks": 20}}
    for name, changes in captures.items():
        packets = (p for batch in batches_of(samples, **changes) for heap in batch for p in heap)
        (folder / f"{name}.pcap").write_bytes(pcap(packets))
    (folder / "one.csv").write_text("east,north\n0.31,-0.22")
    (folder / "sky.csv").write_text("ra,dec\n110,45")
    rows = [f"6378137,{i // 4},{i % 4}" for i in range(12)]
    (folder / "earth.csv").write_text("\n".join(["x,y,z", *rows]))
    (folder / "taken-0000.dada").write_text("earlier")
    (folder / "taken.png").write_text("earlier")
    (folder / "site.toml").write_text(CONFIG)
    np.save(folder / "gains.npy", rng.random(12))
    np.save(folder / "mask.npy", rng.random((2304, 5)) < 0.5)
    np.save(folder / "weights.npy", np.ones((1, 5, 7)))
    with h5py.File(folder / "two.h5", "w") as file:
        for name, n_samples in (("voltages", 2304), ("other", 1500)):
            file[name] = rng.integers(-9, 9, (n_samples, 5, 1, 12, 2), np.int8)
    line = f"run {folder / RAW} --antennas {folder / 'rough.csv'} --time-average 48"
    assert main.main([*line.split(), "-o", str(folder / "saved.h5")]) == 0
    line = f"calibrate {folder / RAW} --antennas {folder / 'rough.csv'} --sources {folder}/one.csv"
    assert main.main([*line.split(), "-o", str(folder / "solved.h5")]) == 0
    return folder


@pytest.fixture
def outcome(inputs, tmp_path, monkeypatch, capsys):
    """All that a line does: its status, what it prints and writes, and what its engines hold."""
    engines, start = [], Engine._start

    def note(engine, *arguments):
        start(engine, *arguments)
        engines.append((engine._layout, engine._resources, engine.backend))

    monkeypatch.setattr(Engine, "_start", note)
    monkeypatch.setattr(launcher, "may_have_company", lambda: engines.append("asked") or False)
    monkeypatch.setattr("gpubeam.tasks.selftest.ARRAYS", [(2, 3)])
    monkeypatch.setattr("gpubeam.tasks.selftest.SHARES", [])

    def run(line):
        folder = shutil.copytree(inputs, tmp_path / str(len(list(tmp_path.iterdir()))))
        monkeypatch.chdir(folder)
        engines.clear()
        status, printed = main.main(line.split()), capsys.readouterr()
        text = re.sub(r"^speed.*|(?<=e-\d\d) +[\d.e+]+$", "", printed.out, flags=re.M)
        files = {str(p): content(p) for p in Path().rglob("*") if p.is_file()}
        return status, text, printed.err, files, list(engines)

    return run


def content(path):
    """Without the record of the settings, which would change even if nothing else did."""
    if path.name != "out.h5":
        return hashlib.sha256(path.read_bytes()).digest()
    with h5py.File(path) as file:
        tables = [file[name][()].tobytes() for name in ("power", "counts", "times", "frequencies")]
        return tables, file.attrs.get("start_mjd"), list(file.attrs["products"])


@pytest.mark.slow
@pytest.mark.parametrize(("command", "name"), OPTIONS)
def test_every_option_changes_what_a_command_does(outcome, command, name):
    entry = OWN_CHANGES.get((command, name), CHANGES[name])
    needs, change = entry if isinstance(entry, tuple) else ("", entry)
    recording, _, rest = needs.partition(" ") if needs[:1] not in ("", "-") else (RAW, "", needs)
    line = f"{LINES[command].format(recording).replace(change, '')} {rest}"
    if name == "instrument":
        line = line.replace("--antennas rough.csv", "")
    before, after = outcome(line), outcome(f"{line} {change}")
    assert after[0] in (0, 3), after[2]  # A refusal does not show that an option acts.
    seen = [0, 1, 3, 4] + [2] * ((command, name) in ONLY_WARN)
    assert [before[i] for i in seen] != [after[i] for i in seen]


@pytest.mark.slow
def test_an_outcome_is_repeatable(outcome):
    """Otherwise any option would seem to act."""
    for line in LINES.values():
        first = outcome(line.format(RAW))
        assert first[0] == 0 and first == outcome(line.format(RAW)), line


RUN = "--antennas antennas.csv --time-average 96 -o out.h5"
SAVED = "localize saved.h5 --on 0.002,0.003"


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        (f"{SAVED} --gains gains.npy", "--gains has no effect"),
        (f"{SAVED} --sample-format int8", "--sample-format has no effect"),
        (f"{SAVED} --antennas antennas.csv", "--antennas has no effect"),
        (f"run {RAW} {RUN} --dataset x", "--dataset has no effect"),
        (f"run {RAW} {RUN} --channels 2", "--channels has no effect"),
        (f"run two.h5 {BAND} {RUN} --header-bytes 8", "--header-bytes has no effect"),
        (f"run {BARE} {RUN} --block-samples 8", "--block-samples has no effect"),
        (f"run {RAW} {RUN} --channel-width 0.39", "--channel-width is in Hz"),
        (f"run {RAW} {RUN} --sample-time 2.56", "--sample-time is in seconds"),
        (f"run {RAW} {RUN} --start-mjd 2460000.5", "Julian date, which is MJD 60000.0"),
        (f"run {RAW} {RUN} -o x.npy", "x.npy will be HDF5"),
        (f"run {RAW} {RUN} --taps 3", "--taps has no effect"),
        (f"run {RAW} {RUN} --feeds circular", "--feeds has no effect"),
        (f"run {RAW} {RUN} --average-first", "--average-first has no effect"),
        (f"run {RAW} {RUN} --backend numpy --device 0", "--device has no effect"),
        ("plan --instrument hirax --cell-size 1", "--cell-size has no effect"),
        ("plan --instrument hirax --dataset x", "--dataset has no effect"),
        (f"plan {RAW} --antennas antennas.csv --start-mjd 60000", "--start-mjd has no effect"),
        ("info --n-pol 1", "--n-pol has no effect"),
        ("simulate -o new --blocks 1 --instrument casm --grid 2,2", "--grid has no effect"),
    ],
)
def test_an_option_that_does_not_apply_is_named(outcome, line, warning):
    status, _, printed, *_ = outcome(line)
    assert status == 0 and printed.count("\n") == 1 and warning in printed
