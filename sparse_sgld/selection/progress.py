"""The progress bar of a fit."""

import sys
from typing import Any

from tqdm.auto import tqdm

QUIET_SECONDS = 2.0


def progress_bar(total: int, wanted: bool | None, *, is_long: bool = False) -> Any:
    """If `wanted` is None it shows only to a person, and only once a fit has taken a moment."""
    if wanted is not None:
        return tqdm(total=total, disable=not wanted, desc="sampling")
    is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    delay = 0 if is_long else QUIET_SECONDS
    return tqdm(total=total, disable=not is_watched, desc="sampling", delay=delay, leave=False)
