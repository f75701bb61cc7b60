import os
import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import gpubeam as gb

RUN = "run obs.0000.raw --antennas antennas.csv --time-average 384"
PIPED = (
    "run - --antennas antennas.csv --sample-format int4-real-high --channels 2 --n-pol 1 "
    "--first-frequency 4e8 --channel-width 1e6 --time-average 1000 --output out.h5 --overwrite"
)


def start(line, **options):
    command = [sys.executable, "-m", "gpubeam", *line.split()]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, **options
    )


def test_an_output_is_replaced_only_on_request_and_never_if_it_is_an_input(gpubeam, folder):
    (folder / "out.h5").write_text("earlier")
    assert "give --overwrite" in gpubeam(f"{RUN} -o out.h5", 1).err
    assert (folder / "out.h5").read_text() == "earlier"
    gpubeam(f"{RUN} -o out.h5 --overwrite")
    assert gb.read_beams("out.h5").complete
    (folder / "link.h5").symlink_to("obs.0000.raw")
    for name in ("obs.0000.raw", "./antennas.csv", "link.h5"):
        assert "is an input" in gpubeam(f"{RUN} -o {name} --overwrite", 1).err


@pytest.mark.parametrize(
    "number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGKILL]
)
def test_a_signal_leaves_nothing_that_looks_complete(folder, number):
    (folder / "out.h5").write_text("earlier")
    with start(PIPED, preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)) as process:
        # Once the pipe has taken this much, the first pieces have been written.
        process.stdin.write(b"\x10" * 2**23 * 5)
        process.send_signal(number)
        process.wait()
        message = process.stderr.read().decode()
    assert (folder / "out.h5").read_text() == "earlier"
    (left,) = folder.glob("out.h5.*.tmp" if number == signal.SIGKILL else "out.partial.h5")
    if number != signal.SIGKILL:
        assert process.returncode == 128 + number and "out.partial.h5" in message
    with pytest.warns(UserWarning, match="incomplete"):
        stored = gb.read_beams(left)
    assert len(stored.power) == len(stored.times) >= 300 and not stored.complete
    np.testing.assert_allclose(stored.power[:, :, 0, 0], 12, rtol=1e-5)


def test_a_name_taken_during_the_run_is_not_overwritten(folder):
    with start(PIPED.removesuffix(" --overwrite")) as process:
        while not list(folder.glob("*.tmp")) and process.poll() is None:
            time.sleep(0.02)
        (folder / "out.h5").write_text("meanwhile")
        process.communicate(b"\x10" * 24000)
    assert (folder / "out.h5").read_text() == "meanwhile" and gb.read_beams("out.new.h5").complete


@pytest.mark.parametrize(
    ("output", "room"), [("out.h5", 1000), ("out.h5", 10**5), ("out.fil", 5000)]
)
def test_a_full_disk(folder, output, room):
    """A limit on the size of files fails a write just as a full disk does."""
    earlier = folder / output.replace(".fil", "-0000.fil")
    earlier.write_text("earlier")
    before = sorted(folder.iterdir())
    line = f"{RUN} --time-average 2 --directions beams.csv --overwrite -o {output}"
    with start(
        line, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    ) as process:
        (message,) = process.communicate()[1].decode().splitlines()
    assert process.returncode == 1 and "File too large" in message
    assert earlier.read_text() == "earlier" and sorted(folder.iterdir()) == before


def test_a_hang_up_under_nohup_stops_nothing(folder):
    with start(PIPED, preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN)) as process:
        process.stdin.write(b"\x10" * 24000 * 100)
        process.send_signal(signal.SIGHUP)
        process.communicate(b"\x10" * 24000)
    assert process.returncode == 0 and len(gb.read_beams("out.h5").times) == 101


def test_a_closed_standard_input(folder):
    with start(PIPED, preexec_fn=lambda: os.close(0)) as process:
        assert process.communicate()[1].startswith(b"error: standard input is closed")


def test_fewer_beams_leave_none_of_the_earlier_run(gpubeam, folder):
    for n_beams in (4, 2):
        (folder / "few.csv").write_text("east,north\n" + "0.1,0\n" * n_beams)
        (folder / "o-2024.fil").write_text("another program's")
        printed = gpubeam(f"{RUN} --directions few.csv -o o.fil --overwrite")
    assert sorted(p.name for p in folder.glob("o-*")) == ["o-0000.fil", "o-0001.fil", "o-2024.fil"]
    assert "older ones: o-2024.fil" in printed.err


@pytest.mark.parametrize("earlier", [True, False])
def test_an_output_that_is_a_link_is_written_where_it_leads(gpubeam, folder, earlier):
    (folder / "disk").mkdir()
    (folder / "out.h5").symlink_to("disk/big.h5")
    if earlier:
        (folder / "disk" / "big.h5").write_text("earlier")
    gpubeam(f"{RUN} -o out.h5" + " --overwrite" * earlier)
    assert (folder / "out.h5").is_symlink() and gb.read_beams("disk/big.h5").complete
    assert os.listdir("disk") == ["big.h5"]


def test_simulate_names_the_rest_of_an_older_recording(gpubeam, folder):
    (folder / "obs.0001.raw").write_bytes(b"")
    assert "obs.0001.raw is of an older" in gpubeam("simulate --blocks 1 --overwrite").err


@pytest.mark.parametrize(("command", "suffix"), [("run", ".h5"), ("run", ".fil"), ("tie", ".dada")])
def test_a_rollover_deletes_only_its_own_earlier_files(gpubeam, folder, command, suffix):
    (folder / "one.csv").write_text("east,north\n0.1,0")
    line = f"{command} obs.0000.raw --antennas antennas.csv --directions one.csv --overwrite"
    for stem in ("night", "night.2024", "night.2024-06-01", "night.0001.keep", "night.0007"):
        gpubeam(f"{line} -o {stem}{suffix}")
    others = {path: path.read_bytes() for path in folder.glob("night*")}
    gpubeam(f"{line} --rollover 0.001 -o night{suffix}")
    assert len(list(folder.glob("night*"))) == len(others) + 6
    printed = gpubeam(f"{line} --rollover 0.003 -o night{suffix}")
    assert len(list(folder.glob("night*"))) == len(others) + 2
    assert {path: path.read_bytes() for path in others} == others
    assert "older ones: night.0007" in printed.err


def test_a_file_of_beams_is_known_by_the_name_that_it_was_written_under(gpubeam, folder):
    for name in ("night.0000.h5", "night.0001.h5", "night.part0000.h5"):
        gpubeam(f"{RUN} -o {name}")
    gpubeam(f"{RUN} --rollover 1 --overwrite -o night.h5")
    gpubeam(f"{RUN} --overwrite -o night.h5")
    assert (folder / "night.0001.h5").exists() and (folder / "night.part0000.h5").exists()


def test_an_old_file_that_is_replaced_during_the_run_is_not_deleted(gpubeam, folder):
    gpubeam(f"{RUN} --rollover 0.003 -o out.h5")
    with start(f"{PIPED} --rollover 1") as process:
        while not list(folder.glob("*.tmp")) and process.poll() is None:
            time.sleep(0.02)
        (folder / "out.0001.h5").write_text("meanwhile")
        process.communicate(b"\x10" * 24000)
    assert (folder / "out.0001.h5").read_text() == "meanwhile"


@pytest.mark.parametrize(("command", "suffix"), [("run", ".fil"), ("tie", ".dada")])
def test_outputs_that_were_numbered_by_hand_are_no_stretches(gpubeam, folder, command, suffix):
    (folder / "one.csv").write_text("east,north\n0.1,0")
    line = f"{command} obs.0000.raw --antennas antennas.csv --directions one.csv --overwrite"
    for number in range(3):
        gpubeam(f"{line} -o scan.000{number}{suffix}")
    assert "is replaced if" in gpubeam(f"{line} --rollover 100 -o scan{suffix}").err
    assert len(list(folder.glob("scan*"))) == 3


@pytest.mark.parametrize(("command", "suffix"), [("run", ".fil"), ("tie", ".dada")])
@pytest.mark.parametrize("renamed", ["mon-0000", "mon-0001"])
def test_another_outputs_beam_is_kept_under_any_name(gpubeam, folder, command, suffix, renamed):
    (folder / "one.csv").write_text("east,north\n0.1,0")
    (folder / "two.csv").write_text("east,north\n0.1,0\n0.2,0")
    line = f"{command} obs.0000.raw --antennas antennas.csv --overwrite"
    gpubeam(f"{line} --directions two.csv -o mon{suffix}")
    gpubeam(f"{line} --directions one.csv -o tue{suffix}")
    stranger = (folder / f"{renamed}{suffix}").rename(folder / f"tue-0001{suffix}")
    assert stranger.name in gpubeam(f"{line} --directions one.csv -o tue{suffix}").err
    assert stranger.exists()

    gpubeam(f"{line} --directions two.csv -o wed{suffix}")
    gpubeam(f"{line} --directions one.csv -o wed{suffix}")
    assert not (folder / f"wed-0001{suffix}").exists()


def test_of_an_old_link_only_the_link_is_removed(gpubeam, folder):
    (folder / "archive").mkdir()
    gpubeam(f"{RUN} --rollover 0.003 -o archive/z.h5")
    gpubeam(f"{RUN} --rollover 1 -o z.h5")
    (folder / "z.0001.h5").symlink_to("archive/z.0001.h5")
    gpubeam(f"{RUN} --rollover 1 --overwrite -o z.h5")
    assert (folder / "archive/z.0001.h5").exists() and not (folder / "z.0001.h5").is_symlink()
