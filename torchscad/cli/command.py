"""`torchscad denoise`."""

import contextlib
import functools
import json
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch

from .. import __version__, error_band, fit, fit_ensemble, noise
from .._api import restoring
from .._api.options import WIDEST_SPIKE, resolve
from .._core import checks
from . import formats, kernels, rates, summary, tasks, work
from .document import READING_FLAGS, SHORTEST, Document, Request, Signals, listed
from .errors import explain
from .output import Outputs
from .reading.arranging import along_axis, arrange, in_time

REPORT_FORMAT = 1
_MOST_PRINTED = 20
_REPORTED = (
    "fast", "sigma", "noise", "factor", "wavelet", "level", "mode", "noise_from",
    "colours", "sparse_signal", "together", "spikes", "hum", "rate", "blur_width",
    "fill", "longest_gap", "causal",
)  # fmt: skip
"""The flags of the method."""
_OF_DENOISING = {
    "fast": False, "noise": None, "sparse_signal": False, "noise_from": None, "colours": "auto",
    "factor": 1.0, "wavelet": None, "together": False, "spikes": 0, "mode": "symmetric", "band": False,
    "hum": None,
}  # fmt: skip
"""The flags that deblurring and --causal would ignore, with their defaults."""


def _check_task(arguments: Namespace) -> None:
    if arguments.blur_width is not None:
        checks.number(
            "--blur-width",
            max(checks.number("--blur-width", each) for each in arguments.blur_width),
            above=True,
        )
    if arguments.longest_gap is not None:
        checks.integer("--longest-gap", arguments.longest_gap, 1)
        if not arguments.fill:
            raise ValueError("--longest-gap limits what --fill does, so it needs --fill")
    for name in "hum", "rate":
        if getattr(arguments, name) is not None:
            checks.number(f"--{name}", getattr(arguments, name), above=True)
    task = next((name for name in ("blur", "blur_width", "causal") if getattr(arguments, name)), None)
    if task is None:
        return
    ignored = _OF_DENOISING | ({"fill": False} if arguments.causal else {"level": None})
    if arguments.causal:
        del ignored["spikes"]
    elif arguments.noise in restoring.NOISES:
        del ignored["noise"]
    for name, default in ignored.items():
        if getattr(arguments, name) != default:
            raise ValueError(f"--{name} does not apply with --{task}; drop one of the two".replace("_", "-"))


def _options(arguments: Namespace) -> dict[str, Any]:
    """Those of `fit` or `fit_ensemble`, checked before any file is read."""
    _check_task(arguments)
    if arguments.noise_from and (arguments.noise or arguments.sigma is not None):
        raise ValueError(
            f"--noise-from and {'--noise' if arguments.noise else '--sigma'} both set the noise; drop one"
        )
    arguments.noise = arguments.noise or ("auto" if arguments.sigma is None else "white")
    model = replace(noise._NAMES[arguments.noise], factor=checks.number("--factor", arguments.factor))
    if arguments.sparse_signal:
        if not isinstance(model, noise.Auto) or arguments.noise_from:
            other = "--noise-from" if arguments.noise_from else f"--noise {arguments.noise}"
            other = other if arguments.sigma is None else "--sigma"
            raise ValueError(f"--sparse-signal is for --noise auto, but {other} sets the noise; drop one")
        model = replace(model, sparse_signal=True)
    options = {
        "level": arguments.level,
        "mode": arguments.mode,
        "noise": model,
        "spikes": int(checks.number("--spikes", arguments.spikes, 0, WIDEST_SPIKE)),
    }
    if arguments.level is not None:
        checks.integer("--level", arguments.level, 1)
    if arguments.sigma is not None:
        checks.number("--sigma", arguments.sigma)
        if model != noise.White():
            other = "--factor" if arguments.noise == "white" else f"--noise {arguments.noise}"
            raise ValueError(f"--sigma and {other} both set the noise level; drop one of the two")
    if arguments.wavelet and arguments.fast and len(arguments.wavelet) > 1:
        raise ValueError(f"--fast takes one --wavelet, got {listed(arguments.wavelet)}")
    if arguments.wavelet:
        options |= {"wavelet": arguments.wavelet[0]} if arguments.fast else {"wavelets": arguments.wavelet}
    if arguments.band and not arguments.plot:
        raise ValueError("--band draws into the plot, so it needs --plot")
    resolve(options, arguments.sigma, ensemble=not arguments.fast)
    return options | {"sigma": arguments.sigma}


@contextlib.contextmanager
def _ranks() -> Iterator[tuple[int, int]]:
    """This process's rank, and their number. torchrun kills all if one fails, so they end together."""
    # Other launchers set RANK alone, with no wish to have the files shared out.
    rank, world = (
        (int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1)))
        if "LOCAL_RANK" in os.environ
        else (0, 1)
    )
    is_elastic = world > 1 and "TORCHELASTIC_RUN_ID" in os.environ
    patience = timedelta(days=20)
    store = next(torch.distributed.rendezvous("env://", timeout=patience))[0] if is_elastic else None
    yield rank, world
    if store is not None:
        with contextlib.suppress(RuntimeError):  # the rank that holds the store may be the first to leave
            store.set(f"torchscad/{rank}", "done")
            store.wait([f"torchscad/{each}" for each in range(world)], patience)


def _device(name: str | None) -> torch.device | None:
    """Under torchrun, each process takes its own GPU."""
    if name in (None, "cuda") and "LOCAL_RANK" in os.environ and torch.cuda.is_available():
        return torch.device("cuda", int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
    return None if name is None else checks.device(name)


def _check_signals(signals: Signals, kind: str) -> None:
    shape = signals.values.shape[-signals.dims :]
    if min(shape) < SHORTEST:
        raise ValueError(
            f"too short: {listed(signals.names)} has shape {shape}, and needs {SHORTEST} on each axis"
            + "; for a thin stack, leave its planes out of --axes and give --together" * (signals.dims == 3)
        )
    if kind == "poisson" and (signals.values.real < 0).any():
        raise ValueError("--noise poisson needs counts, but some values are negative; use --noise shot")


def _as_array(document: Document, results: list[np.ndarray]) -> np.ndarray:
    """The results of a file as one array, for an .npy output."""
    if len(results) == 1:
        return results[0]
    lines = [result.squeeze() for result in results]
    if len({line.shape for line in lines}) > 1:
        names = [name for signals in document.signals for name in signals.names]
        raise ValueError(
            f"{listed(names)} differ in shape, so one .npy cannot hold them; keep the input's format, or "
            "choose with --column"
        )
    return np.stack(lines)


def _denoise(
    signals: Signals, arguments: Namespace, options: dict[str, Any], notes: list[str]
) -> work.Outcome:
    """Denoise signals of one shape as the flags say."""
    _check_signals(signals, arguments.noise)
    device = _device(arguments.device)
    if arguments.causal:
        return tasks.causal(signals, arguments.sigma, arguments.level, arguments.spikes, device)
    if arguments.blur or arguments.blur_width:
        if arguments.blur:
            blur = kernels.for_signals(arguments.kernel.blur, signals)
            notes += filter(None, [arguments.kernel.note])
        else:
            blur = kernels.gaussian(arguments.blur_width, signals)
        return tasks.deblurred(signals, blur, arguments.sigma, arguments.noise, arguments.fill, device)
    if arguments.mode == "smooth" and signals.dims > 1:
        raise ValueError(
            f"--mode smooth needs 1-D signals, but {listed(signals.names)} has {signals.dims} axes"
        )
    related = work.related_axis(signals) if arguments.together else None
    if signals.alike and related is None and arguments.colours != "together":
        signals = replace(signals, alike=arguments.colours == "auto" and work.are_alike(signals))
        notes.append(f"colours denoised {'together' if signals.alike else 'apart'}; --colours changes that")
    hum = rates.cycles_of_hum(arguments.hum, signals) if arguments.hum else None
    method = functools.partial(fit if arguments.fast else fit_ensemble, hum=hum, **options)
    outcome = work.denoise(signals, method, device, arguments.noise_from, related)
    return tasks.filled(outcome, signals.dims, device) if arguments.fill else outcome


def _draw(
    file: BinaryIO,
    title: str,
    signals: list[Signals],
    outcomes: list[work.Outcome],
    arguments: Namespace,
    options: dict[str, Any],
) -> None:
    from . import plot

    band = None
    if arguments.band:
        generator = torch.Generator().manual_seed(0)
        band = functools.partial(
            error_band,
            draws=100,
            ensemble=not arguments.fast,
            generator=generator,
            nan_policy="omit",
            **options,
        )
    plot.draw(file, plot.format_of(arguments.plot), title, signals, outcomes, band)


def _announce(
    heading: str, document: Document, outcomes: list[work.Outcome], counts_spikes: bool
) -> dict[str, Any]:
    """Print what was done to a file, and return the same for the report."""
    lines = [heading]
    entries = list[dict[str, Any]]()
    for signals, outcome in zip(document.signals, outcomes, strict=True):
        new_lines, entry = summary.of(signals, outcome, counts_spikes)
        lines += new_lines if len(entries) < _MOST_PRINTED else []
        entries.append(entry)
    if len(entries) > _MOST_PRINTED:
        lines.append(f"denoised {len(entries) - _MOST_PRINTED} more; --report lists them all")
    notes = list(dict.fromkeys(document.notes))
    print("\n  ".join([*lines, *notes]), flush=True)
    return {"signals": entries, "notes": notes}


def _filled(document: Document, results: list[np.ndarray], request: Request) -> str:
    """A note on what --fill has done."""
    pairs = zip(document.signals, results, strict=True)
    count = int(sum(np.sum(np.isfinite(after) & ~np.isfinite(before.values)) for before, after in pairs))
    if count and request.suffix == ".xlsx":
        raise ValueError("--fill cannot add cells to a workbook; save it as CSV, or end the output in .npy")
    return f"filled {count:,} missing sample{'s' * (count != 1)}"


def _process(
    source: Path,
    target: Path,
    picture: Path | None,
    arguments: Namespace,
    outputs: Outputs,
    options: dict[str, Any],
) -> dict[str, Any]:
    """Denoise one file, say what was done, and return its entry in the report."""
    for path in filter(None, (target, picture)):
        outputs.claim(path)
    reading = {name: getattr(arguments, name) for name in READING_FLAGS}
    if arguments.blur or arguments.blur_width:
        dims = arguments.kernel.blur.kernel.ndim if arguments.blur else len(arguments.blur_width)
        reading["axes"] = arguments.axes or kernels.axes_for(source, dims)
    needs_scale = (
        target.suffix.lower() == ".npy" or arguments.sigma is not None or arguments.noise == "poisson"
    )
    request = Request(target.suffix.lower(), arguments.float, needs_scale, **reading)
    document = formats.read(source, request)
    if arguments.together and all(work.related_axis(each) is None for each in document.signals):
        names = listed([name for each in document.signals for name in each.names])
        raise ValueError(
            f"--together needs two or more columns, channels or planes in one array, got {names}"
        )
    # To find null marks, --causal would have to look ahead. --spikes asks for wild values to go.
    keeps_null_marks = not (arguments.causal or arguments.spikes)
    in_order = (
        functools.partial(in_time, is_one_series=arguments.group == "") if arguments.causal else along_axis
    )
    arranged = [arrange(signals, in_order, keeps_null_marks) for signals in document.signals]
    document.notes += [note for each in arranged for note in each.notes]
    if arguments.hum or arguments.rate:
        for each in arranged:
            each.signals = replace(each.signals, rate=arguments.rate or rates.of(each.signals))
            each.original = replace(each.original, rate=each.signals.rate)
    outcomes = [_denoise(each.signals, arguments, options, document.notes) for each in arranged]
    if arguments.longest_gap:
        pairs = zip(outcomes, arranged, strict=True)
        outcomes = [
            tasks.without_long_gaps(outcome, each.signals, arguments.longest_gap) for outcome, each in pairs
        ]
    results = [each.restored(outcome.denoised) for each, outcome in zip(arranged, outcomes, strict=True)]

    if arguments.fill:
        document.notes.append(_filled(document, results, request))

    converted = request.suffix != source.suffix.lower()
    if converted and request.suffix == ".npy":
        with outputs.writing(target) as file:
            np.save(file, _as_array(document, results))
    else:
        with outputs.writing(
            target, lambda path: formats.verify(path, request, document, results, converted)
        ) as file:
            document.write(file, results)
    if picture:
        with outputs.writing(picture) as file:
            _draw(file, source.name, [each.signals for each in arranged], outcomes, arguments, options)
    return {"output": str(target)} | _announce(
        f"{source} -> {target}",
        replace(document, signals=[each.original for each in arranged]),
        outcomes,
        arguments.spikes > 0 and not arguments.causal,
    )


def run(arguments: Namespace) -> int:
    with _ranks() as (rank, world):
        return _run(arguments, rank, world)


def _is_folder(output: str, inputs: int) -> bool:
    """Whether -o names a folder, as it must for several inputs."""
    path = Path(output)
    has_slash = output.endswith(("/", os.sep))
    is_folder = inputs > 1 or path.is_dir() or has_slash
    looks_like_file = path.exists() or (path.suffix and not has_slash)
    if is_folder and not path.is_dir() and looks_like_file:
        raise ValueError(f"with several inputs, -o must be a folder, such as denoised/, got {output!r}")
    return is_folder


def _run(arguments: Namespace, rank: int, world: int) -> int:
    """Process this rank's share of the inputs, and return the exit status."""
    options = _options(arguments)
    _device(arguments.device)  # a wrong name is refused before any file is read
    inputs = arguments.inputs
    output = Path(arguments.output)
    in_folder = _is_folder(arguments.output, len(inputs))
    if arguments.plot:
        from . import plot

        plot.format_of(arguments.plot)
    arguments.kernel = kernels.read(arguments.blur) if arguments.blur else None
    outputs = Outputs([*inputs, *filter(None, [arguments.blur])], arguments.force)
    report = arguments.report
    if report and report.resolve() in [path.resolve() for path in (output, arguments.plot) if path]:
        raise ValueError(f"--report {report} is another output of this run; choose another name")
    if report:
        report = outputs.claim(report.with_suffix(f".rank{rank}{report.suffix}") if world > 1 else report)

    entries = []
    first_with = {source.name: index for index, source in reversed(list(enumerate(inputs)))}
    for index in range(rank, len(inputs), world):
        source = inputs[index]
        picture = arguments.plot
        if picture and len(inputs) > 1:
            picture = picture.with_stem(f"{picture.stem}-{source.name}")
        try:
            if first_with[source.name] != index:
                raise ValueError(
                    f"its output would have the same name as that of {inputs[first_with[source.name]]}"
                )
            entry = _process(
                source, output / source.name if in_folder else output, picture, arguments, outputs, options
            )
        except Exception as error:  # whatever it is, it costs only this file
            entry = {"error": explain(error)}
            print(f"torchscad: {source}: {entry['error']}", file=sys.stderr, flush=True)
        entries.append({"input": str(source), **entry})
    if report:
        settings = {name: getattr(arguments, name) for name in _REPORTED}
        if arguments.blur_width and len(arguments.blur_width) == 1:
            settings["blur_width"] = arguments.blur_width[0]
        settings["blur"] = str(arguments.blur) if arguments.blur else None
        contents = {
            "format_version": REPORT_FORMAT,
            "torchscad": __version__,
            "options": settings,
            "files": entries,
        }
        with outputs.writing(report) as file:
            file.write(json.dumps(contents, indent=2).encode() + b"\n")
    return int(any("error" in entry for entry in entries))
