"""`torchscad denoise`: read each file, denoise its signals, write it, and say what was done."""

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
from typing import Any

import numpy as np
import torch

from .. import __version__, error_band, fit, fit_ensemble
from .._core import checks
from .._core.devices import best_device
from . import flags, formats, kernels, rates, summary, tasks, work
from .document import READING_FLAGS, SHORTEST, Document, Request, Signals, listed
from .errors import explain
from .output import Outputs
from .reading.arranging import Arranged, along_axis, arrange, in_time

REPORT_FORMAT = 1


@contextlib.contextmanager
def _ranks() -> Iterator[tuple[int, int]]:
    """This process's rank, and the number of ranks. torchrun kills all if one fails, so they end together."""
    rank, world = 0, 1
    if "LOCAL_RANK" in os.environ:  # other launchers set RANK alone, with no wish to share the files out
        rank, world = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    is_torchrun = world > 1 and "TORCHELASTIC_RUN_ID" in os.environ
    patience = timedelta(days=20)
    store = next(torch.distributed.rendezvous("env://", timeout=patience))[0] if is_torchrun else None
    yield rank, world
    if store is not None:
        with contextlib.suppress(RuntimeError):  # the rank that holds the store may be the first to leave
            store.set(f"torchscad/{rank}", "done")
            store.wait([f"torchscad/{each}" for each in range(world)], patience)


def _device(name: str | None) -> torch.device:
    """Under torchrun, each process takes its own GPU."""
    if name in (None, "cuda") and "LOCAL_RANK" in os.environ and torch.cuda.is_available():
        return torch.device("cuda", int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
    return best_device() if name is None else checks.device(name)


def _is_folder(output: str, inputs: int) -> bool:
    """Whether -o names a folder, as it must for several inputs."""
    path = Path(output)
    has_slash = output.endswith(("/", os.sep))
    is_folder = inputs > 1 or path.is_dir() or has_slash
    looks_like_file = path.exists() or (path.suffix and not has_slash)
    if is_folder and not path.is_dir() and looks_like_file:
        raise ValueError(f"with several inputs, -o must be a folder, such as denoised/, got {output!r}")
    return is_folder


def _check_signals(signals: Signals, arguments: Namespace) -> None:
    """Refuse signals that the flags cannot be applied to."""
    names = listed(signals.names)
    if min(signals.shape) < SHORTEST:
        raise ValueError(
            f"too short: {names} has shape {signals.shape}, and needs {SHORTEST} on each axis"
            + "; for a thin stack, leave its planes out of --axes and give --together" * (signals.dims == 3)
        )
    if arguments.noise == "poisson" and (signals.values.real < 0).any():
        raise ValueError("--noise poisson needs counts, but some values are negative; use --noise shot")
    for_lines = {"causal": arguments.causal, "mode smooth": arguments.mode == "smooth", "hum": arguments.hum}
    for flag, is_given in for_lines.items():
        if is_given and signals.dims > 1:
            raise ValueError(f"--{flag} needs 1-D signals, but {names} has {signals.dims} axes")


def _as_array(document: Document, results: list[np.ndarray]) -> np.ndarray:
    """The results of a file as one array, for an .npy output."""
    if len(results) == 1:
        return results[0]
    lines = [result.squeeze() for result in results]
    if len({line.shape for line in lines}) > 1:
        raise ValueError(
            f"{listed(document.names)} differ in shape, so one .npy cannot hold them; keep the input's "
            "format, or choose with --column"
        )
    return np.stack(lines)


def _note_on_filling(document: Document, results: list[np.ndarray], request: Request) -> str:
    pairs = zip(document.signals, results, strict=True)
    count = int(sum(np.sum(np.isfinite(after) & ~np.isfinite(before.values)) for before, after in pairs))
    if count and request.suffix == ".xlsx":
        raise ValueError("--fill cannot add cells to a workbook; save it as CSV, or end the output in .npy")
    return f"filled {count:,} missing sample{'s' * (count != 1)}"


class _Job:
    """What the flags ask to be done to each file. A bad flag is refused here, before any input is read."""

    def __init__(self, arguments: Namespace) -> None:
        self.arguments = arguments
        self.options = flags.options(arguments)
        self.device = _device(arguments.device)
        self.in_folder = _is_folder(arguments.output, len(arguments.inputs))
        if arguments.plot:
            from . import plot

            plot.format_of(arguments.plot)
        self.kernel = kernels.read(arguments.blur) if arguments.blur else None
        self.outputs = Outputs([*arguments.inputs, *filter(None, [arguments.blur])], arguments.force)

    def process(self, source: Path) -> dict[str, Any]:
        """Denoise one file, say what was done, and return its entry in the report."""
        arguments = self.arguments
        target = Path(arguments.output, source.name) if self.in_folder else Path(arguments.output)
        picture = arguments.plot
        if picture and len(arguments.inputs) > 1:
            picture = picture.with_stem(f"{picture.stem}-{source.name}")
        for path in filter(None, (target, picture)):
            self.outputs.claim(path)

        request = self._request(source, target.suffix.lower())
        document = formats.read(source, request)
        if arguments.together and all(work.related_axis(each) is None for each in document.signals):
            names = listed(document.names)
            raise ValueError(
                f"--together needs two or more columns, channels or planes in one array, got {names}"
            )
        arranged = [self._arranged(signals, document.notes) for signals in document.signals]
        outcomes = [self._outcome(each.signals, document.notes) for each in arranged]
        results = [each.restored(outcome.denoised) for each, outcome in zip(arranged, outcomes, strict=True)]
        if arguments.fill:
            document.notes.append(_note_on_filling(document, results, request))

        converted = request.suffix != source.suffix.lower()
        if converted and request.suffix == ".npy":
            with self.outputs.writing(target) as file:
                np.save(file, _as_array(document, results))
        else:
            verify = functools.partial(formats.verify, request, document, results, converted)
            with self.outputs.writing(target, verify) as file:
                document.write(file, results)
        if picture:
            self._draw(picture, source.name, [each.signals for each in arranged], outcomes)
        counts_spikes = arguments.spikes > 0 and not arguments.causal
        entry = summary.announce(f"{source} -> {target}", arranged, outcomes, document.notes, counts_spikes)
        return {"output": str(target)} | entry

    def _request(self, source: Path, suffix: str) -> Request:
        """How to read a file whose output has this suffix."""
        arguments = self.arguments
        reading = {name: getattr(arguments, name) for name in READING_FLAGS}
        if self.kernel or arguments.blur_width:
            dims = self.kernel.blur.kernel.ndim if self.kernel else len(arguments.blur_width)
            reading["axes"] = arguments.axes or kernels.axes_for(source, dims)
        needs_scale = suffix == ".npy" or arguments.sigma is not None or arguments.noise == "poisson"
        return Request(suffix, arguments.float, needs_scale, **reading)

    def _arranged(self, signals: Signals, notes: list[str]) -> Arranged:
        """The signals in the order in which they are denoised, with their rate if a flag needs it."""
        arguments = self.arguments
        by_time = functools.partial(in_time, is_one_series=arguments.group == "")
        # To find null marks, --causal would have to look ahead. --spikes asks for wild values to go.
        keeps_null_marks = not (arguments.causal or arguments.spikes)
        arranged = arrange(signals, by_time if arguments.causal else along_axis, keeps_null_marks, notes)
        if arguments.hum or arguments.rate:
            arranged.signals = replace(arranged.signals, rate=arguments.rate or rates.of(arranged.signals))
        return arranged

    def _outcome(self, signals: Signals, notes: list[str]) -> work.Outcome:
        """Do the task that the flags name to signals of one shape."""
        arguments, device = self.arguments, self.device
        _check_signals(signals, arguments)
        if arguments.causal:
            return tasks.causal(signals, arguments.sigma, arguments.level, arguments.spikes, device)
        if self.kernel or arguments.blur_width:
            if self.kernel:
                blur = kernels.for_signals(self.kernel.blur, signals)
                notes += self.kernel.notes
            else:
                blur = kernels.gaussian(arguments.blur_width, signals)
            outcome = tasks.deblurred(signals, blur, arguments.sigma, arguments.noise, arguments.fill, device)
        else:
            outcome = self._denoised(signals, notes)
        if arguments.longest_gap:
            outcome = tasks.without_long_gaps(outcome, signals, arguments.longest_gap)
        return outcome

    def _denoised(self, signals: Signals, notes: list[str]) -> work.Outcome:
        arguments = self.arguments
        channel_axis = work.related_axis(signals) if arguments.together else None
        if signals.has_colours and channel_axis is None:
            colours = arguments.colours
            if colours == "auto":
                colours = "together" if work.are_alike(signals) else "apart"
            if colours == "together":
                channel_axis = len(signals.batch) - 1
            if arguments.colours != "together":
                notes.append(f"colours denoised {colours}; --colours changes that")
        method = fit if arguments.fast else fit_ensemble
        hum = rates.cycles_of_hum(arguments.hum, signals) if arguments.hum else None
        options = self.options | {"hum": hum}
        outcome = work.denoise(signals, method, options, self.device, arguments.noise_from, channel_axis)
        return tasks.filled(outcome, signals.dims, self.device) if arguments.fill else outcome

    def _draw(self, path: Path, title: str, signals: list[Signals], outcomes: list[work.Outcome]) -> None:
        from . import plot

        band = functools.partial(
            error_band,
            draws=100,
            ensemble=not self.arguments.fast,
            generator=torch.Generator().manual_seed(0),
            nan_policy="omit",
            **self.options,
        )
        kind = plot.format_of(self.arguments.plot)
        with self.outputs.writing(path) as file:
            plot.draw(file, kind, title, signals, outcomes, band if self.arguments.band else None)


def _entries(job: _Job, inputs: list[Path], share: range) -> Iterator[dict[str, Any]]:
    """Process the inputs at these indices, and give the entry of each in the report."""
    first_with = {source.name: index for index, source in reversed(list(enumerate(inputs)))}
    for index in share:
        source = inputs[index]
        try:
            if (first := first_with[source.name]) != index:
                raise ValueError(f"its output would have the same name as that of {inputs[first]}")
            entry = job.process(source)
        except Exception as error:  # whatever it is, it costs only this file
            entry = {"error": explain(error)}
            print(f"torchscad: {source}: {entry['error']}", file=sys.stderr, flush=True)
        yield {"input": str(source), **entry}


def run(arguments: Namespace) -> int:
    """Process this rank's share of the inputs, and return the exit status."""
    with _ranks() as (rank, world):
        job = _Job(arguments)
        if report := arguments.report:
            others = [Path(arguments.output), *filter(None, [arguments.plot])]
            if report.resolve() in map(Path.resolve, others):
                raise ValueError(f"--report {report} is another output of this run; choose another name")
            report = report.with_suffix(f".rank{rank}{report.suffix}") if world > 1 else report
            job.outputs.claim(report)
        entries = list(_entries(job, arguments.inputs, range(rank, len(arguments.inputs), world)))
        if report:
            contents = {
                "format_version": REPORT_FORMAT,
                "torchscad": __version__,
                "options": flags.reported(arguments),
                "files": entries,
            }
            with job.outputs.writing(report) as file:
                file.write(json.dumps(contents, indent=2).encode() + b"\n")
        return int(any("error" in entry for entry in entries))
