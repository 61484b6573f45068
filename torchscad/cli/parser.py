"""The flags of the command line."""

import argparse
from functools import partial
from pathlib import Path

from .. import __version__, noise
from .._api.options import ENDS
from . import command, demo


def _with_commas(text: str, kind: type, example: str) -> tuple:
    try:
        return tuple(kind(each) for each in text.split(","))
    except ValueError:
        numbers = "integers" if kind is int else "numbers"
        raise argparse.ArgumentTypeError(
            f"expected {numbers} with commas, such as {example}, got {text!r}"
        ) from None


def _line_range(text: str, least: int = 1) -> tuple[int, int]:
    first, _, last = text.partition(":")
    if not (first.isdecimal() and last.isdecimal() and least <= int(first) <= int(last)):
        raise argparse.ArgumentTypeError(
            f"expected FIRST:LAST, counting from {least}, such as 3:500, got {text!r}"
        )
    return int(first), int(last)


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise argparse.ArgumentTypeError(f"expected a name such as utf-8 or cp1250, got {name!r}") from None
    return name


def build() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torchscad", description="Wavelet denoising with smooth SCAD.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, dest="command")
    show = commands.add_parser("demo", help="denoise an ECG and a batch of test signals", allow_abbrev=False)
    show.set_defaults(run=demo.run)
    work = commands.add_parser("denoise", help="denoise files", allow_abbrev=False)
    work.set_defaults(run=command.run)

    _add_files(work)
    for command_parser in (show, work):
        _add_shared(command_parser)
    _add_method(work)
    _add_other_tasks(work)
    _add_reading(work)
    return parser


def _add_files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        type=Path,
        metavar="INPUT",
        help="text, .xlsx, WAV, FLAC, PNG, TIFF, .npy, .npz or .mat",
    )
    add(
        "-o",
        "--output",
        required=True,
        help="a file, or a folder for many; .npy gets only the denoised channels",
    )
    add("--report", type=Path, metavar="FILE", help="write what was done as JSON")
    add(
        "--float",
        action="store_true",
        help="write integer data as floats, so that nothing is lost to rounding",
    )
    add("--band", action="store_true", help="show a 95%% error band in the plot's close-up")


def _add_shared(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--plot", type=Path, metavar="FILE", help="draw input, result, what was removed, and spectra")
    add("--device", metavar="D", help="where to compute (default: cuda if present, else cpu)")
    add("--force", action="store_true", help="overwrite existing files, but never an input")


def _add_method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("method").add_argument
    add("--fast", action="store_true", help="one decimated transform instead of the ensemble")
    add("--sigma", type=float, metavar="S", help="the noise level, in the file's units (default: estimated)")
    add(
        "--noise", choices=list(noise._NAMES), help="the kind of noise (default: auto, or white with --sigma)"
    )
    add(
        "--sparse-signal",
        action="store_true",
        help="the signal is not dense, as an EEG is: doubtful colour is noise",
    )
    add(
        "--noise-from",
        type=partial(_line_range, least=0),
        metavar="START:STOP",
        help="samples that are only noise",
    )
    add("--colours", "--colors", choices=["auto", "together", "apart"], default="auto", help="of a picture")
    add(
        "--factor",
        type=float,
        default=1.0,
        metavar="F",
        help="scale the estimated noise level: more smooths more",
    )
    add(
        "--wavelet",
        action="append",
        metavar="NAME",
        help="once with --fast, or once for each in the ensemble",
    )
    add("--together", action="store_true", help="the columns, channels or planes are related: learn how")
    add(
        "--spikes",
        type=int,
        default=0,
        metavar="N",
        help="remove spikes, and true peaks, up to N samples wide",
    )
    add("--hum", type=float, metavar="HZ", help="remove mains hum of this frequency, and its harmonics")
    add(
        "--rate",
        type=float,
        metavar="HZ",
        help="samples a second (default: the sound's, or by the time axis)",
    )
    add("--level", type=int, metavar="N", help="the number of levels")
    add("--mode", choices=ENDS, default="symmetric", help="how the ends are extended (default: symmetric)")


def _add_other_tasks(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("other tasks")
    add = group.add_mutually_exclusive_group().add_argument
    add("--blur", type=Path, metavar="FILE", help="undo a blur by this kernel, as it was measured")
    add(
        "--blur-width",
        type=partial(_with_commas, kind=float, example="3,1,1"),
        metavar="W",
        help="undo a Gaussian blur whose standard deviation is W samples, or one for each axis: 3,1,1",
    )
    add("--causal", action="store_true", help="let no sample's result depend on a later sample")
    group.add_argument("--fill", action="store_true", help="fill missing samples in")
    group.add_argument("--longest-gap", type=int, metavar="N", help="with --fill: longer gaps stay empty")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading").add_argument
    add(
        "--column",
        action="append",
        default=[],
        metavar="NAME",
        help="a column, channel, variable or struct.field: name, or number from 1",
    )
    add(
        "--axes",
        type=partial(_with_commas, kind=int, example="0,1"),
        metavar="A,B",
        help="arrays and TIFF stacks: the axes that make up a signal",
    )
    add(
        "--separator", choices=[",", ";", "|", "tab", "space"], metavar="SEP", help="text: , ; | tab or space"
    )
    add(
        "--along", choices=["rows", "columns"], help="tables and matrices: the direction in which signals run"
    )
    add(
        "--sheet",
        metavar="NAME",
        help="workbooks: the sheet, by name or number (default: the first with data)",
    )
    add(
        "--group", metavar="COLUMN", help="tables: each value of this column, such as a sensor's, is a series"
    )
    add("--encoding", type=_encoding, metavar="NAME", help="text: such as cp1250 (default: guessed)")
    add("--decimal", choices=[".", ","], metavar="MARK", help="text: the decimal mark, . or ,")
    add("--lines", type=_line_range, metavar="FIRST:LAST", help="tables: the lines that hold the data")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="tables: a cell that means no value, such as ERR",
    )
