"""The progress bar of anything that runs for long."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
from tqdm import tqdm

_QUIET_SECONDS = 2.0  # a shorter wait needs no bar


@contextlib.contextmanager
def progress_bar(
    total: int | None, progress: bool | None, unit: str
) -> Iterator[Callable[..., Any]]:
    """Gives `advance(count, remark)`.

    By default a bar appears after a moment, and only where a person can see it.
    """
    is_watched = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
    shown = is_watched and jax.process_index() == 0 if progress is None else progress
    delay = _QUIET_SECONDS if progress is None else 0
    with tqdm(
        total=total,
        disable=not shown,
        delay=delay,
        unit=f" {unit}",
        unit_scale=(total or 0) >= 1000,
    ) as bar:

        def advance(count: int, remark: str = "") -> None:
            bar.set_postfix_str(remark, refresh=False)
            bar.update(count)

        yield advance
