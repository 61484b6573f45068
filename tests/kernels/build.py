"""Compile every kernel for one GPU without having it, and print the bytes that each spills."""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget

from torchscad._kernels import bands, descent, rule

TARGETS = {"sm_80": ("cuda", 80, 32), "sm_90": ("cuda", 90, 32), "gfx942": ("hip", "gfx942", 64)}
KERNELS = [
    *(
        (kernel, dtype, {"KEEP": rows == 1, "ROWS": rows, "COLUMNS": 1024 // rows})
        for kernel in (rule.forward_kernel, rule.backward_kernel)
        for dtype, rows in (("fp32", 1), ("fp16", 16), ("bf16", 1024))
    ),
    (bands.bin_kernel, "fp32", {"BINS": 64, "STEP": 64}),
    (bands.total_kernel, "fp32", {"BINS": 64, "STEP": 8}),
    (bands.remove_kernel, "fp32", {"CHUNK": 1024}),
    (descent.descent_kernel, "fp32", {"STEPS": 3, "BINS": 64, "LAMS": 16, "SHAPES": 8}),
]
# At a launch, Triton turns every integer that equals 1 into a constant.
KERNELS += [
    (kernel, dtype, constants | {name: 1 for name, kind in kernel.fn.__annotations__.items() if kind is int})
    for kernel, dtype, constants in KERNELS
    if dtype == "fp32" and kernel is not descent.descent_kernel
]


def spills(kernel, dtype, constants, target):
    def kind(name):
        if name in ("chunks_ptr", "before_ptr"):
            return "*i64"
        if name.endswith("_ptr"):
            return f"*{dtype}" if name in ("d_ptr", "out_ptr", "grad_ptr") else "*fp32"
        if name in constants:
            return "constexpr"
        return "fp32" if kernel.fn.__annotations__[name] is float else "i64"

    source = triton.compiler.ASTSource(kernel, {name: kind(name) for name in kernel.arg_names}, constants)
    built = triton.compile(source, target=GPUTarget(*TARGETS[target])).asm
    if "amdgcn" in built:
        return int(re.search(r"\.private_segment_fixed_size:\s+(\d+)", built["amdgcn"])[1])
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.cubin").write_bytes(built["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", f"{folder}/kernel.cubin"]
        usage = subprocess.check_output(command, text=True)
    return sum(map(int, re.findall(r"(?:STACK|LOCAL):(\d+)", usage))) if "STACK" in usage else None


if __name__ == "__main__":
    print(json.dumps([spills(*each, sys.argv[1]) for each in KERNELS]))
