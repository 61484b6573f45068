"""Which back end does a call: the fastest that can."""

import importlib.util
import os
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import devices, modes
from .._core.backend import Backend
from .._core.constants import cached_numbers
from ..rules import Rule, SmoothSCAD
from . import trial
from .torch import TorchBackend

NAMES = ("torch", "triton", "numba")
_TORCH = TorchBackend()
_NOT_PLAIN = "tracing, forward mode, torch.func and tensor subclasses get plain operations"
_TRITON_DTYPES = (torch.float32, torch.float16, torch.bfloat16)


class Needs(NamedTuple):
    """What a call asks for, beyond its tensors."""

    rule: Rule
    learned_filters: bool = False
    through_selection: bool = False
    coefficients: int = 0
    """How many one signal has."""
    elementwise: bool = False


class Choice(NamedTuple):
    backend: Backend
    reason: str
    """Why it is not a faster one, or ""."""
    is_concrete: bool
    """Whether nothing differentiates, batches or traces the call."""


@modes.constant_result
def _wanted() -> str:
    return os.environ.get("TORCHSCAD_BACKEND", "")


@modes.constant_result
def _interpreting() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


@cached_numbers
def load(name: str, is_concrete: bool = False) -> Backend:
    """With `is_concrete`, for tensors that nothing records or traces."""
    if name == "numba":
        from . import numba

        return numba.DIRECT if is_concrete else numba.BACKEND
    from .triton import BACKEND, DIRECT

    return DIRECT if is_concrete else BACKEND


def _try_numba() -> str:
    try:
        if importlib.import_module("numba").config.DISABLE_JIT:
            return "NUMBA_DISABLE_JIT is set"
        load("numba", False)
    except Exception as error:  # a broken installation may raise anything
        if isinstance(error, ModuleNotFoundError) and error.name == "numba":
            return "Numba is not installed; for several times the speed, run: pip install numba"
        return f"Numba does not load ({error})"
    return ""


@modes.constant_result
def objection(name: str, device: str) -> str:
    """Why this back end cannot be used on this device, as far as is known."""
    if (name, device) in trial.verdicts:
        return trial.verdicts[name, device]
    if name == "numba":
        return trial.verdicts.setdefault((name, device), _try_numba())
    if (name, device) not in trial.passed:
        if importlib.util.find_spec(name) is None:
            return trial.verdicts.setdefault((name, device), "Triton is not installed")
        try:
            load(name, False)
        except Exception as error:  # a broken installation may raise anything
            if devices.is_device_failure(error):
                raise
            trial.failed_to_build(device, error)
            return trial.verdicts[name, device]
        trial.passed.add((name, device))
    return ""


def _against_kernels(needs: Needs, x: Tensor) -> str:
    if type(needs.rule) is not SmoothSCAD:
        return "the kernels serve the smooth SCAD rule alone"
    if needs.learned_filters:
        return "the kernels have no gradient in the filters"
    if needs.through_selection:
        return "the kernels have no gradient through the selection"
    if needs.coefficients >= 1 << 31:
        return "the kernels take up to 2³¹ coefficients of one signal"
    return "the input is empty" if x.numel() == 0 else ""


def _against_triton(x: Tensor, is_plain: bool) -> str:
    device = x.device
    if device.type not in trial.DEVICES and not (x.is_cpu and _interpreting()):
        return "Triton needs a CUDA or ROCm device, or TRITON_INTERPRET=1"
    if x.dtype not in _TRITON_DTYPES:
        return f"the Triton kernels take float32 and half types, not {x.dtype}"
    if not is_plain:
        return _NOT_PLAIN
    return objection("triton", str(device))


def _against_numba(x: Tensor, is_plain: bool) -> str:
    if not x.is_cpu or x.dtype not in (torch.float32, torch.float64):
        return "the Numba kernels take float32 and float64 on the CPU"
    if not is_plain:
        return _NOT_PLAIN
    return objection("numba", "cpu")


_AGAINST = {"triton": _against_triton, "numba": _against_numba}
"""Why each cannot take a call: `is_plain` says that at most ordinary backward passes follow it."""


def choose(needs: Needs, x: Tensor, *others: Tensor | None) -> Choice:
    wanted = _wanted()
    is_plain = modes.reverse_only(x, *others)
    is_concrete = is_plain and not modes.recorded(x, *others)
    if wanted and wanted not in NAMES:
        raise ValueError(f"TORCHSCAD_BACKEND must be unset or one of {', '.join(NAMES)}, got {wanted!r}")
    if wanted == "torch":
        return Choice(_TORCH, "the environment asks for it", is_concrete)
    name = wanted or ("numba" if x.is_cpu and "cpu" not in trial.DEVICES else "triton")
    if name == "numba" and needs.elementwise and is_concrete:  # that is not worth a first call's builds
        return Choice(_TORCH, "", is_concrete)
    reason = _against_kernels(needs, x) or _AGAINST[name](x, is_plain)
    return Choice(_TORCH if reason else load(name, is_concrete), reason, is_concrete)


def may_use_kernels() -> bool:
    return _wanted() != "torch"


def is_on_card(x: Tensor) -> bool:
    return x.device.type in trial.DEVICES


def compiles_rule_whole(rule: Rule, d: Tensor, lam: Tensor, a: Tensor) -> bool:
    """Whether `torch.compile` should see the rule as one op. Numba's gradients beat the compiler's.

    Its values do not, and on a card the compiler fuses the formula with what lies around it.
    """
    if not (modes.plainly_compiling() and modes.recorded(d, lam, a) and d.is_contiguous()):
        return False
    if _wanted() not in ("", "numba") or type(rule) is not SmoothSCAD:
        return False
    return not _against_numba(d, is_plain=True)


def takes_memory(x: Tensor) -> bool:
    """A `meta` tensor does not, unless it stands in for a card."""
    return not x.is_meta or "meta" in trial.DEVICES
