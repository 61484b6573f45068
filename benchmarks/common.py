"""Arguments, timing and tables for all benchmarks."""

import argparse
import importlib.metadata
import os
import platform
import time
from pathlib import Path

import numpy as np
import torch

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def parser(description):
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--device", type=torch.device, default="cpu", help="where torchscad runs")
    result.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    return result


def machine(device):
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.processor())
    gpu = f"{torch.cuda.get_device_name(device)}; " if device.type == "cuda" else ""
    names = ("torch", "ptwt", "numpy", "PyWavelets", "scikit-image", "numba")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in names)
    return f"{gpu}{cpu}, {torch.get_num_threads()} threads; Python {platform.python_version()}, {versions}"


def timed(call, device=None):
    """The result of a call, and the seconds until the device has finished it."""

    def now():
        if device is not None and device.type != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter()

    start = now()
    result = call()
    return result, now() - start


def race(calls, device, rounds):
    """The median seconds of each call, after a warm-up. They take turns, so that all meet the same load."""
    times = [[timed(call, device)[1] for call in calls] for _ in range(rounds + 1)]
    return np.median(times[1:], axis=0)


def using(backend, call):
    """The same call on one back end."""

    def run():
        before, os.environ["TORCHSCAD_BACKEND"] = os.environ.get("TORCHSCAD_BACKEND", ""), backend
        try:
            return call()
        finally:
            os.environ["TORCHSCAD_BACKEND"] = before

    return run


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def table(title, header, rows):
    def line(cells):
        return (
            "| "
            + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
            + " |"
        )

    print(
        f"\n### {title}\n", line(header), line(["---"] * len(header)), *map(line, rows), sep="\n", flush=True
    )
