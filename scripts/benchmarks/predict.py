"""`eegtl predict` on one session, from the command to the file of predictions."""

from pathlib import Path
from statistics import median

from benchmarks._bench import ROOT, Bench, table
from benchmarks._runs import data_words, session_file

TITLE = "`eegtl predict` with `recommended`"


def run(bench: Bench) -> str:
    checkouts = {"This checkout": ROOT} | (
        {"The earlier one": bench.before} if bench.before else {}
    )
    file, repeats = session_file(bench), 1 if bench.tiny else 3
    decoders = {name: _fit(bench, checkout) for name, checkout in checkouts.items()}
    seconds: dict[str, list[float]] = {name: [] for name in checkouts}
    for name in [*checkouts] * repeats:
        command = ["predict", decoders[name], file, "--out", decoders[name].with_name("p.csv")]
        seconds[name].append(bench.python("-m", "eegtl", *command, cwd=checkouts[name]).seconds)
    ours = median(seconds["This checkout"])
    rows = [
        [name, f"{median(times):.1f} s", f"{median(times) / ours:.2f}"]
        for name, times in seconds.items()
    ]
    return (
        f"One simulated session, on {bench.on_threads}: the median of {repeats} runs, each "
        "checkout with a decoder that it fitted.\n\n" + table(["", "Time", "Ratio"], rows)
    )


def _fit(bench: Bench, checkout: Path) -> Path:
    out = bench.folder / ("fit" if checkout == ROOT else "earlier_fit")
    settings = ["experiment=fit", "pipelines=[recommended]", "trainer.max_steps=2", f"out='{out}'"]
    bench.python("train.py", *settings, *data_words(bench, subjects=2), cwd=checkout)
    return out / "decoder"
