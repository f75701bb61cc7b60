"""Writes one run of the benchmarks into docs/performance.md, its chart and the README.

PYTHONPATH=tests python benchmarks/report.py build/benchmarks.json [SECTION ...]

After a run of only some benchmarks, name the sections that they fill.
"""

import json
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import sass
from cases import CPU_SHARES, SHAPES, VARIANTS, label, markdown
from matplotlib.figure import Figure
from skies import BURSTS, NO_BURSTS

from gpubeam.backends.choice import describe
from gpubeam.backends.cpu.selfcheck import instruction_set
from gpubeam.tasks.telescopes import SHARES

ROOT = Path(__file__).parents[1]
NAMES = {
    "native": "`native`",
    "fftw": "FFTW pipeline",
    "numpy": "`numpy`",
    "scipy": "one-shot `scipy.fft`",
    "blas": "BLAS, every beam",
}
ARRAYS = [label(shape) for shape in SHAPES]

run = json.loads(Path(sys.argv[1]).read_text())
seconds, facts, n_bytes = {}, {}, {}
for entry in run["benchmarks"]:
    info = entry["extra_info"]
    key = tuple(info["key"])
    n_bytes[key] = info.get("bytes")
    if "facts" in info:
        facts[key[0]] = info["facts"]
    else:
        seconds[key] = min(seconds.get(key, np.inf), entry["stats"]["min"] / info["work"])


def ratio(*key, of="fftw", to="native"):
    return seconds[(*key, of)] / seconds[(*key, to)]


def hardware():
    cpu = run["machine_info"]["cpu"]
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "pyFFTW", "numba")
    )
    return (
        f"Measured on {cpu['count']} cores of an {cpu['brand_raw']} (family {cpu.get('family')}, "
        f"model {cpu.get('model')}), with the {instruction_set()} kernel; {libraries}."
    )


def peers_table():
    rows = [
        [array, threads, *(f"{seconds['peers', array, threads, name] * 1e6:.3g}" for name in NAMES)]
        for threads in (1, 2)
        for array in ARRAYS
    ]
    return markdown(["Array", "Threads", *NAMES.values()], rows)


def peak_share(shape):
    """5 n log2 n for each line that is transformed, 6 for a gain and 4 for a power; two pols."""
    n, lengths = np.prod(shape), 2 * np.array(shape)
    lines = [1] if len(shape) == 1 else [lengths[1], shape[0]]
    flops = 2 * (5 * np.dot(lines, lengths * np.log2(shape)) + 6 * n + 4 * lengths.prod())
    return flops * seconds["peak",] / seconds["peak", label(shape)]


def ratios_table():
    rows = {"`native` against FFTW, 4-bit": [ratio("peers", a, 1) for a in ARRAYS]}
    if ("peers", ARRAYS[0], 1, "avx2") in seconds:
        rows["the same for the AVX2 build"] = [ratio("peers", a, 1, to="avx2") for a in ARRAYS]
    for variant in VARIANTS:
        what = {"int8": "int8", "complex": "complex64"}.get(
            variant, f"4-bit in {variant}'s axis order"
        )
        rows[f"the same, {what}"] = [ratio("inputs", a, variant) for a in ARRAYS]
    rows["`numpy` against one-shot `scipy.fft`"] = [
        ratio("peers", a, 1, of="scipy", to="numpy") for a in ARRAYS
    ]
    lines = [[name, *(f"{value:.2f}×" for value in values)] for name, values in rows.items()]
    peak = f"`native`'s share of the multiply-add peak, {1e-9 / seconds['peak',]:.0f} GFLOP/s"
    lines.append([peak, *(f"{peak_share(shape):.0%}" for shape in SHAPES)])
    return markdown(["One thread", *ARRAYS], lines)


def telescopes_table():
    rows = []
    for share in CPU_SHARES:
        key = "telescopes", share.name
        fftw = f"{ratio(*key):.2f}×" if (*key, "fftw") in seconds else "not written"
        plain = f"{ratio(*key, of='native', to='plain'):.2f}×"
        rows.append([share.name, f"{seconds[*key, 'native'] * 1e6:.3g}", plain, fftw])
    headings = ["Setting", "µs a snapshot", "Time over plain FFT beams", "FFTW's time over ours"]
    return markdown(headings, rows)


def regridding_tables():
    times = {key[1]: value for key, value in seconds.items() if key[0] == "regridding scales"}
    scaling = markdown(
        ["Antennas, and as many directions", *times],
        [["ns for an output, over n log₂ n", *(f"{t * 1e9:.2f}" for t in times.values())]],
    )
    rows = [
        [name, f"{seconds['pointing', route] * 1e3:.3g}", f"{n_bytes['pointing', route] / 1e6:.3g}"]
        for route, name in (("nufft", "Non-uniform FFT"), ("gemm", "GEMMs"))
    ]
    headings = ["1024 arbitrary beams of CHIME, 64 channels", "`set_directions`, ms", "Weights, MB"]
    return f"{scaling}\n\n{markdown(headings, rows)}"


def crossover(array):
    counts = sorted({key[2] for key in seconds if key[:2] == ("few beams", array)})
    losing = [n for n in counts if ratio("few beams", array, n, of="blas") < 1]
    winning = [n for n in counts if n > max(losing, default=0)]
    return f"{winning[0]} on {array}" if winning else f"over {counts[-1]} on {array}"


def others_table():
    scaling = [[v for k, v in seconds.items() if k[:2] == ("scaling", n)] for n in (1, 2)]
    found, soak, command = facts["localization workload"], facts["soak workload"], facts["run"]
    threads = [ratio("threads", n, of=1, to=2) for n in (1, 16)]
    spreads = [max(times) / min(times) for times in (*scaling, scaling[0] + scaling[1])]
    sizes = command["gigabytes"] / 10, command["gigabytes"]
    rows = [
        (
            "Two threads against one on 4×256",
            "{:.2f}× with 1 channel, {:.2f}× with 16".format(*threads),
        ),
        (
            "Extra time for 1024 exact beams of 4×256, 16 outputs a block",
            f"{ratio('regridding', of='exact', to='none') - 1:.0%}",
        ),
        (
            "`taps=7` against the non-uniform FFT, for those beams without averaging",
            f"{ratio('taps', of=None, to=7):.1f}× as fast",
        ),
        (
            "Spread of the time for each n log n, from 64 to 16,384 antennas",
            "{:.2f}× for lines, {:.2f}× for squares, {:.2f}× over both".format(*spreads),
        ),
        (
            "Fewest beams tried at which `native` beats direct BLAS",
            ", ".join(map(crossover, ARRAYS[:2])),
        ),
        (
            "10 tied-array beams of 1024 antennas, against a numba decoder and BLAS",
            f"{ratio('tied', of='blas'):.2f}× as fast",
        ),
        (
            "A plan for 4×256, 64 channels and 1024 arbitrary beams",
            f"{seconds['plan',]:.2f} s, {facts['plan workload']['megabytes']:.0f} MB",
        ),
        ("`process` on one sample of 8 antennas", f"{seconds['tiny',] * 1e6:.0f} µs"),
        (
            "`set_directions` for one beam of 4×256 and 16 channels",
            f"{seconds['tracking',] * 1e3:.2f} ms",
        ),
        (
            "Blind `localize` on 4×256 and 1024 channels",
            "{seconds:.1f} s, {megabytes:.0f} MB in all, at {snr:.0f} σ".format(**found),
        ),
        (
            "Memory after 10,000 and 100,000 blocks with masks and updates",
            f"{soak['first']:.1f} and {soak['last']:.1f} MB",
        ),
        (
            "Peak memory of `run` on {:.1f} and {:.1f} GB".format(*sizes),
            f"{command['short']:.0f} and {command['long']:.0f} MB",
        ),
        (
            "`run` on the longer file, cached, against the engine alone",
            f"{command['share']:.0%} of its speed, or {command['share with imports']:.0%} if "
            "Python's imports are counted",
        ),
    ]
    return markdown(["Measure", "Result"], rows)


def correlator_rows():
    titles = {
        "native": "`Correlator` on 4-bit input, against `cherk` on decoded input",
        "avx2": "The same for the AVX2 kernel, against the same `cherk`",
    }
    for name, title in titles.items():
        if ("correlator", 512, name) in seconds:
            small, large = (ratio("correlator", n, of="cherk", to=name) for n in (256, 512))
            yield title, f"{small:.1f}× as fast for 256 antennas, {large:.1f}× for 512"


def true_delays_table():
    titles = {"run": "`run` to 64 beams, with 4096 samples in a row", "tie": "`tie` to 4 beams"}
    rows = [
        (title, "{ratio:.1f}×".format(**facts[f"true delays of {name}"]))
        for name, title in titles.items()
    ]
    return markdown(["Job", "Time with true delays, over that without"], rows)


def stations_table():
    found, run = facts["calibrate"], facts["overheads"]
    lwa = "not measured"
    if ("lwa", "exact") in seconds:
        lwa = f"{ratio('lwa', of='snapped', to='exact'):.0f}× as fast"
    rows = [
        *correlator_rows(),
        ("1024 exact beams of LWA-SV, against snapping it to 1 m cells", lwa),
        (
            "`calibrate` on 1024 channels of 256 dual-polarization antennas, with one source",
            "{seconds:.0f} s, {megabytes:.0f} MB".format(**found),
        ),
        ("`run` on a second of CHIME, 16 channels to 1024 beams", f"{run['plain']:.1f} s"),
        ("Extra time for `--flag`", f"{run['flag']:.0%}"),
        ("Extra time for following 1024 sources", f"{run['tracked']:.0%}"),
        (
            "Peak memory while following them for {hours:.1f} hours of data, and for a tenth of "
            "that".format(**facts["tracking memory"]),
            "{long:.0f} and {short:.0f} MB".format(**facts["tracking memory"]),
        ),
    ]
    return markdown(["Measure", "Result"], rows)


def live_table():
    rate, delay, soak = (facts[f"live {name}"] for name in ("rate", "delay", "soak"))
    rows = [
        (
            "Highest rate held for 20 s with no loss, in steps of 5%",
            f"{rate['share'] * rate['file'] / 1e6:.0f} MB/s, {rate['share']:.0%} of a file's",
        ),
        (
            "From a row's last packet to its bytes on standard output, at 100 MB/s",
            f"median {delay['median'] * 1e3:.0f} ms, at most {delay['most'] * 1e3:.0f} ms",
        ),
        (
            f"Memory after one and five minutes at 100 MB/s, with 1% of the heaps lost, "
            f"{soak['files']} files and new gains every 30 s",
            "{first:.0f} and {last:.0f} MB".format(**soak),
        ),
    ]
    return markdown(["Measure", "Result"], rows)


def skies_tables():
    bursts = [
        [name, *(f"{share:.1%}" for share in facts[name][:2]), f"{facts[name][2]:.2f}"]
        for name in BURSTS
    ]
    return "\n\n".join(
        [
            markdown(["Burst", "Found", "True lobe listed", "Scatter over error"], bursts),
            markdown(["No burst", "False alarms"], [[name, facts[name]] for name in NO_BURSTS]),
        ]
    )


def verdicts_table():
    rows = []
    for name in ("Right bursts", "Wrong bursts", "Right gains", "Wrong gains"):
        n_trials, n_doubted = facts[name]
        rows.append([name, f"{n_trials:,}", f"{n_doubted / n_trials:.1%}"])
    return markdown(["Setups", "Trials", "Doubted"], rows)


def gpu_table():
    names = ("fused", "general", "cupy.fft", "cublas")
    cases = [key[1:3] for key in seconds if key[0] == "gpu" and key[3] == "fused"]
    if not cases:
        return "This run had no GPU, so there is no measured GPU speed."
    rows = [
        [*case, *(f"{seconds['gpu', *case, name] * 1e9:.3g}" for name in names)] for case in cases
    ]
    table = markdown(["Array", "Channels", *names], rows)
    times = [
        [share.name, *(f"{facts[share.name][key]:.2g}" for key in ("host_time", "total_time"))]
        for share in SHARES
    ]
    shares = markdown(["Time over real time", "Host", "In all"], times)
    return f"Nanoseconds for a snapshot on {describe('cuda')}:\n\n{table}\n\n{shares}"


def headline():
    ratios = [ratio("peers", array, 1) for array in ARRAYS]
    chime = seconds["peers", "4×256", 1, "native"] * 1e6
    return (
        f"On one core of an {run['machine_info']['cpu']['brand_raw']}, the native back end is "
        f"{min(ratios):.1f} to {max(ratios):.1f} times as fast as a tuned FFTW pipeline.\nA "
        f"dual-polarization snapshot of CHIME's 4×256 feeds becomes 4096 beams in {chime:.1f} µs."
    )


def draw_chart(path):
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots()
    for i, (name, text) in enumerate(NAMES.items()):
        speeds = [ratio("peers", array, 1, to=name) for array in ARRAYS]
        bars = axes.bar(
            np.arange(len(ARRAYS)) + 0.17 * (i - 2), speeds, 0.16, label=text.replace("`", "")
        )
        axes.bar_label(bars, fmt="%.2f", fontsize=7)
    axes.set_xticks(range(len(ARRAYS)), ARRAYS)
    axes.set(xlabel="antennas", ylabel="speed on one thread (FFTW = 1)")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=5, frameon=False, fontsize=9)
    figure.savefig(path, dpi=110)


def fill(path, **sections):
    text = path.read_text("utf-8")
    for name, content in sections.items():
        pattern = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
        text, count = re.subn(pattern, lambda m, c=content: f"{m[1]}{c}\n{m[2]}", text, flags=re.S)
        assert count == 1, f"{path} has no place for {name}"
    path.write_text(text, "utf-8")


def traffic_table():
    script = ROOT / "benchmarks" / "traffic.py"
    return subprocess.check_output([sys.executable, script], text=True).strip()


SECTIONS = {
    "hardware": hardware,
    "peers": peers_table,
    "ratios": ratios_table,
    "telescopes": telescopes_table,
    "regridding": regridding_tables,
    "others": others_table,
    "stations": stations_table,
    "true-delays": true_delays_table,
    "live": live_table,
    "skies": skies_tables,
    "verdicts": verdicts_table,
    "gpu": gpu_table,
    "sass": sass.table,
    "traffic": traffic_table,
}
chosen = sys.argv[2:] or list(SECTIONS)
fill(ROOT / "docs" / "performance.md", **{name: SECTIONS[name]() for name in chosen})
if "peers" in chosen:
    fill(ROOT / "README.md", headline=headline())
    draw_chart(ROOT / "docs" / "performance.png")
