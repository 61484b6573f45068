"""What several test files use."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from torchscad import rules, signals
from torchscad._backends import trial

CONTINUOUS = ["smooth_scad", "scad", "firm", "soft"]
RULES = [*CONTINUOUS, "hard"]
MODES = ["symmetric", "reflect", "periodic", "periodization", "constant", "zero"]
COMPOUND = torch.DispatchKey.CompositeImplicitAutograd


class Garrote(rules.Rule):
    def generator(self, r, lam, a):
        return lam**2 / r


class OwnFirm(rules.Rule):
    def generator(self, r, lam, a):
        return ((a * lam - r) / (a - 1)).clamp_min(0)

    def knots(self, a):
        return [a]


def double(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def noisy(n=1024, draws=4, signal=signals.doppler, dtype=torch.float64):
    return signals.add_noise(signal(n, dtype=dtype), draws=draws)


def smooth_field(*shape):
    """A clean signal with any number of axes."""
    grids = torch.meshgrid(*(torch.linspace(0, 1, n, dtype=torch.float64) for n in shape), indexing="ij")
    return 3 * torch.sin(4 * sum(grids)) + 3 * (grids[0] > 0.4)


def mse(x, y):
    return float((x - y).detach().abs().square().mean())


class Operations(TorchDispatchMode):
    """Records each operation, and the devices of its tensors."""

    def __init__(self):
        super().__init__()
        self.calls, self.devices = [], set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.calls.append(func)
        tensors = [t for t in tree_leaves((args, kwargs, result)) if isinstance(t, torch.Tensor)]
        self.devices |= {t.device.type for t in tensors if t.ndim}
        return result


def use_kernels_on_meta(monkeypatch):
    """Let the `meta` device stand in for a card whose kernels have passed their trial."""
    monkeypatch.setattr(trial, "DEVICES", ("meta",))
    monkeypatch.setitem(trial.verdicts, ("triton", "meta"), "")


class Launches(TorchDispatchMode):
    """Counts Triton's kernels, and the torch operations that compute. The kernels `run` only if asked to."""

    def __init__(self, monkeypatch, run=False):
        from triton.runtime.jit import KernelInterface

        super().__init__()
        self.calls, usual = [], KernelInterface.__getitem__

        def record(kernel, grid):
            def start(*arguments, **constants):
                self.calls.append(kernel.fn.__name__)
                if run:
                    with _disable_current_modes():  # the interpreter copies its arguments
                        usual(kernel, grid)(*arguments, **constants)

            return start

        monkeypatch.setattr(KernelInterface, "__getitem__", record)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        # Look inside compound operations: `to`, `reshape` and `contiguous` pass for views, but may copy.
        # Interpolation is one kernel, though torch can take it apart.
        if func.has_kernel_for_dispatch_key(COMPOUND) and "upsample" not in func.__name__:
            with self:
                return func.decompose(*args, **(kwargs or {}))
        if not func.is_view and not any(word in func.__name__ for word in ("empty", "_unsafe_view")):
            self.calls.append(func.__name__)
        return func(*args, **(kwargs or {}))
