"""What the flags of the method mean together. They are checked before any file is read."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from .. import noise
from .._api import restoring
from .._api.options import WIDEST_SPIKE, resolve
from .._core import checks
from .document import listed

_REPORTED = (
    "fast", "sigma", "noise", "factor", "wavelet", "level", "mode", "noise_from",
    "colours", "sparse_signal", "together", "spikes", "hum", "rate", "blur_width",
    "fill", "longest_gap", "causal",
)  # fmt: skip
_OF_DENOISING = {
    "fast": False, "noise": None, "sparse_signal": False, "noise_from": None, "colours": "auto",
    "factor": 1.0, "wavelet": None, "together": False, "spikes": 0, "mode": "symmetric", "band": False,
    "hum": None,
}  # fmt: skip
"""The flags that deblurring and --causal would ignore, with their defaults."""


def _check_task(arguments: Namespace) -> None:
    """Refuse bad values for deblurring, filling and hum, and flags that the chosen task would ignore."""
    if arguments.blur_width is not None:
        widths = [checks.number("--blur-width", each) for each in arguments.blur_width]
        checks.number("--blur-width", max(widths), above=True)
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


def options(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `fit` or `fit_ensemble`. This also gives `arguments.noise` its default."""
    _check_task(arguments)
    if arguments.noise_from and (arguments.noise or arguments.sigma is not None):
        other = "--noise" if arguments.noise else "--sigma"
        raise ValueError(f"--noise-from and {other} both set the noise; drop one")
    arguments.noise = arguments.noise or ("auto" if arguments.sigma is None else "white")
    model = replace(noise._NAMES[arguments.noise], factor=checks.number("--factor", arguments.factor))
    if arguments.sparse_signal:
        if not isinstance(model, noise.Auto) or arguments.noise_from:
            other = "--noise-from" if arguments.noise_from else f"--noise {arguments.noise}"
            other = other if arguments.sigma is None else "--sigma"
            raise ValueError(f"--sparse-signal is for --noise auto, but {other} sets the noise; drop one")
        model = replace(model, sparse_signal=True)
    checks.number("--spikes", arguments.spikes, 0, WIDEST_SPIKE)
    if arguments.level is not None:
        checks.integer("--level", arguments.level, 1)
    if arguments.sigma is not None:
        checks.number("--sigma", arguments.sigma)
        if model != noise.White():
            other = "--factor" if arguments.noise == "white" else f"--noise {arguments.noise}"
            raise ValueError(f"--sigma and {other} both set the noise level; drop one of the two")
    if arguments.wavelet and arguments.fast and len(arguments.wavelet) > 1:
        raise ValueError(f"--fast takes one --wavelet, got {listed(arguments.wavelet)}")
    if arguments.band and not arguments.plot:
        raise ValueError("--band draws into the plot, so it needs --plot")
    keywords = {"level": arguments.level, "mode": arguments.mode, "noise": model, "spikes": arguments.spikes}
    if arguments.wavelet:
        keywords |= {"wavelet": arguments.wavelet[0]} if arguments.fast else {"wavelets": arguments.wavelet}
    resolve(keywords, arguments.sigma, ensemble=not arguments.fast)  # the library's own checks
    return keywords | {"sigma": arguments.sigma}


def reported(arguments: Namespace) -> dict[str, Any]:
    """The flags of the method, as the report states them."""
    settings = {name: getattr(arguments, name) for name in _REPORTED}
    if arguments.blur_width and len(arguments.blur_width) == 1:
        settings["blur_width"] = arguments.blur_width[0]
    return settings | {"blur": str(arguments.blur) if arguments.blur else None}
