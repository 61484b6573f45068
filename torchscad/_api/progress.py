"""A progress bar on standard error."""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")


def with_progress(items: Sequence[T], label: str) -> Iterator[T]:
    start = time.monotonic()

    def show(done: int) -> None:
        share = done / max(1, len(items))
        left = f", {(time.monotonic() - start) * (1 - share) / share:.0f} s left" if 0 < share < 1 else ""
        line = f"{label} [{'#' * round(30 * share):<30}] {share:4.0%} {done}/{len(items)}{left}"
        print(f"\r{line:<76}", end="", file=sys.stderr, flush=True)

    try:
        for done, item in enumerate(items):
            show(done)
            yield item
        show(len(items))
    finally:
        print(file=sys.stderr)
