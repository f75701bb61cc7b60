"""An option acts, or the user hears that it does not apply."""

import hashlib
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from gpubeam.cli import main
from gpubeam.engine.base import Engine
from gpubeam.pipeline import launcher

BAND = "--first-frequency 410e6 --channel-width 390625"
RAW = "obs.0000.raw"
BARE = f"bare.bin --sample-format int4-real-high --channels 5 --n-pol 2 {BAND}"
# For each command, a line that works; {} is where a recording goes.
LINES = {
    "run": "run {} --antennas rough.csv --time-average 96 -o out.h5",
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
    "antennas": "--antennas beams.csv",
    "instrument": "--instrument hirax",
    "tolerance": "--tolerance 1e-5",
    "cell_size": "--cell-size 0.1",
    "encoding": "--encoding utf-16",
    "file_format": "--file-format dada",
    "sample_format": "--sample-format int8",
    "n_channels": (BARE, "--channels 3"),
    "n_pol": (BARE, "--n-pol 1"),
    "first_frequency": "--first-frequency 5e8",
    "channel_width": "--channel-width 1e6",
    "sample_time": "--sample-time 3e-6",
    "axes": (BARE, "--axes antenna,time,channel,pol"),
    "conjugate": "--conjugate",
    "start_mjd": "--start-mjd 60000",
    "block_samples": (f"{BARE} --axes antenna,time,channel,pol", "--block-samples 64"),
    "header_bytes": (BARE, "--header-bytes 60000"),
    "dataset": (f"two.h5 {BAND}", "--dataset other"),
    "gains": "--gains gains.npy",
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
    "fft_shape": "--fft-shape 5,9",
    "backend": "--backend cuda",
    "threads": "--threads 7",
    "device": "--device 3",
    "fused": "--no-fused",
    "self_check": "--no-self-check",
    "tile_bytes": "--tile-bytes 100000",
    "independent": "--independent",
    "on": "--on 0.0005,0.0025",
    "off": "--off 0,0.001",
    "dispersion_measure": "--dm 2",
    "guess": "--guess 2,2",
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
}
OPTIONS = [
    (name, option.name)
    for name, command in main.gpubeam.commands.items()
    for option in command.params
    if option.opts[0].startswith("--")
]


@pytest.fixture(scope="session")
def inputs(simulated, tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("inputs"), np.random.default_rng(0)
    shutil.copytree(simulated, folder, dirs_exist_ok=True)
    (folder / "rough.csv").write_text(
        (folder / "antennas.csv").read_text().replace("antenna0,0,", "antenna0,0.004,")
    )
    (folder / "bare.bin").write_bytes(rng.bytes(120 * 2304))
    (folder / "taken.png").write_text("earlier")
    (folder / "site.toml").write_text("no-such-option = 1")
    np.save(folder / "gains.npy", rng.random(12))
    np.save(folder / "mask.npy", rng.random((2304, 5)) < 0.5)
    np.save(folder / "weights.npy", np.ones((1, 5, 7)))
    with h5py.File(folder / "two.h5", "w") as file:
        for name, n_samples in (("voltages", 2304), ("other", 1500)):
            file[name] = rng.integers(-9, 9, (n_samples, 5, 1, 12, 2), np.int8)
    line = f"run {folder / RAW} --antennas {folder / 'rough.csv'} --time-average 48"
    assert main.main([*line.split(), "-o", str(folder / "saved.h5")]) == 0
    return folder


@pytest.fixture
def outcome(inputs, tmp_path, monkeypatch, capsys):
    """All that a line does: its status, what it prints and writes, and what its engines hold."""
    engines, start = [], Engine._start

    def note(engine, *arguments):
        start(engine, *arguments)
        engines.append((engine._layout, engine._resources))

    monkeypatch.setattr(Engine, "_start", note)
    monkeypatch.setattr(launcher, "may_have_company", lambda: engines.append("asked") or False)
    monkeypatch.setattr("gpubeam.pipeline.selftest.ARRAYS", [(2, 3)])
    monkeypatch.setattr("gpubeam.pipeline.selftest.SHARES", [])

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
        return tables, file.attrs.get("start_mjd")


@pytest.mark.parametrize(("command", "name"), OPTIONS)
def test_every_option_changes_what_a_command_does(outcome, command, name):
    needs, change = CHANGES[name] if isinstance(CHANGES[name], tuple) else ("", CHANGES[name])
    if command == "simulate":
        needs = "-o ." if name == "overwrite" else ""
    needs = "--plot taken.png" if (command, name) == ("localize", "overwrite") else needs
    has_recording = needs[:1] not in ("", "-")
    line = LINES[command].format(needs if has_recording else RAW)
    line = line.replace(change, "") + ("" if has_recording else f" {needs}")
    before, after = outcome(line), outcome(f"{line} {change}")
    assert after[0] != 2, after[2]
    # A warning alone counts only where there is nothing to act on: no GPU, or no time in a plan.
    seen = [0, 1, 3, 4] + [2] * ((command, name) in [("selftest", "device"), ("plan", "start_mjd")])
    assert [before[i] for i in seen] != [after[i] for i in seen]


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
