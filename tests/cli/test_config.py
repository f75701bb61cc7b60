import numpy as np

import gpubeam as gb

RUN = "run obs.0000.raw --antennas antennas.csv --output out.h5"


def test_options_from_a_toml_file(gpubeam, folder):
    (folder / "site").mkdir()
    np.save("site/north.npy", np.hanning(6)[1:-1])
    text = 'antennas = "../antennas.csv"\ntime_average = 8\nfft-shape = [5, 8]\n'
    text += 'fused = false\ntaper = ["hann", "north.npy"]\non = [0, 1]\n'
    (folder / "site" / "run.toml").write_text(text, "utf-16")
    assert (
        "general path"
        in gpubeam("run obs.0000.raw --config site/run.toml -o out.h5 --time-average 768").out
    )
    assert gb.read_beams("out.h5").power.shape == (3, 5, 5, 8)
    for text, message in {
        "time_averag = 8": "did you mean time-average?",
        "time_average = 2.5": "'2.5' is not a valid integer",
        "time_average = ": "line 1",
    }.items():
        (folder / "bad.toml").write_text(text + "\n")
        assert message in gpubeam(f"{RUN} --config bad.toml", 2 if "2.5" in text else 1).err


def test_a_table_for_each_command_and_paths_from_home(gpubeam, folder, monkeypatch):
    monkeypatch.setenv("HOME", str(folder))
    (folder / "site").mkdir()
    (folder / "site" / "all.toml").write_text(
        'antennas = "~/antennas.csv"\ntime-average = 48\noutput = "~/out.h5"\nthreads = 1\n'
        "[plan]\ntime-average = 1000\n[localize]\non = [0.002, 0.003]\ndm = 2\n"
    )
    gpubeam("run obs.0000.raw --config ~/site/all.toml")
    assert len(gb.read_beams("out.h5").times) == 48
    assert "every 2.56 ms" in gpubeam("plan obs.0000.raw --config site/all.toml").out
    assert "out.png" in gpubeam("plot out.h5 --config site/all.toml").out
    # The shared keys are meant for `run`, and one in the command's own table is not.
    assert gpubeam("localize out.h5 --config site/all.toml").err == ""
    with open("site/all.toml", "a") as file:
        file.write("threads = 1\n")
    assert "--threads has no effect" in gpubeam("localize out.h5 --config site/all.toml").err


def test_a_key_in_the_wrong_table_is_refused(gpubeam, folder):
    (folder / "a.toml").write_text("[plot]\ntaps = 3\n")
    assert "'taps' is not an option of plot" in gpubeam("info --config a.toml", 1).err
    (folder / "a.toml").write_text("[runn]\ntaps = 3\n")
    assert "'runn' is not a command" in gpubeam("info --config a.toml", 1).err
