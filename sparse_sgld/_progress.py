"""The progress bar of a fit."""

import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

QUIET_SECONDS, POLL_SECONDS = 2.0, 0.25


def progress_bar(total: int, wanted: bool | None) -> Any:
    """If `wanted` is None it shows only to a person, and only once a fit has taken a moment."""
    if wanted is not None:
        return tqdm(total=total, disable=not wanted, desc="sampling")
    is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    options = {"desc": "sampling", "delay": QUIET_SECONDS, "leave": False}
    return tqdm(total=total, disable=not is_watched, **options)


class Counter:
    """Counts steps in any process, as the length of a file. With no `path` it does nothing."""

    def __init__(self, path: Path | None) -> None:
        self.path = path

    def add(self, steps: int) -> None:
        if self.path is not None:
            with open(self.path, "ab") as file:
                file.write(bytes(steps))


@contextmanager
def shared_progress(total: int, wanted: bool | None) -> Iterator[Counter]:
    """Show a bar that follows a counter, to which other processes may add."""
    with progress_bar(total, wanted) as bar:
        if bar.disable:
            yield Counter(None)
            return
        with tempfile.TemporaryDirectory() as folder:
            path, done = Path(folder) / "steps", threading.Event()
            path.touch()

            def follow() -> None:
                is_done = False
                while not is_done:
                    is_done = done.wait(POLL_SECONDS)
                    bar.update(path.stat().st_size - bar.n)

            (thread := threading.Thread(target=follow)).start()
            try:
                yield Counter(path)
            finally:
                done.set()
                thread.join()
