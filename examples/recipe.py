"""A helper of the LeNet-5 example: reading the TOML recipes in `configs/`."""

import dataclasses
import difflib
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

FORMAT_VERSION = 3
MAX_BYTES = 1_000_000

NUMBER, INTEGER, FLAG, TEXT, LIST = (float, int), (int,), (bool,), (str,), (list,)
KINDS = {
    NUMBER: "a number",
    INTEGER: "an integer",
    FLAG: "true or false",
    TEXT: "a string",
    LIST: "a list, such as [0.9, 0.99]",
}
SPARSE_TENSORS = [f"fc{layer}.{part}" for layer in (1, 2, 3) for part in ("weight", "bias")]
SCHEMA: dict[str, Any] = {
    **dict.fromkeys(["version", "steps", "batch_size", "seed", "checkpoint_every"], INTEGER),
    "schedule": TEXT,
    "cycles": INTEGER,
    "sampler": {
        **dict.fromkeys(["lr", "momentum", "temperature", "u", "density", "screen"], NUMBER),
        **dict.fromkeys(["slab_precision", "spike_precision"], NUMBER),
        **dict.fromkeys(["precondition", "boost", "nesterov"], FLAG),
        **dict.fromkeys(["screening", "init"], TEXT),
        "density_steps": INTEGER,
        "betas": LIST,
    },
    "screen": dict.fromkeys(SPARSE_TENSORS, NUMBER),
    "posterior": dict.fromkeys(["burn_in", "thin", "per_cycle", "max_samples"], INTEGER),
}


@dataclass(frozen=True)
class Recipe:
    """All that decides a run. `sampler` and `posterior` are arguments of those classes."""

    steps: int = 6000
    batch_size: int = 100
    seed: int = 0
    checkpoint_every: int = 500
    schedule: str = "cosine"
    cycles: int | None = None  # 1, or under "sampling" what the schedule chooses
    sampler: dict[str, Any] = field(default_factory=dict)
    screen: dict[str, float] = field(default_factory=dict)
    posterior: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("steps", "batch_size", "checkpoint_every", "cycles"):
            if getattr(self, name) is not None and getattr(self, name) < 1:
                raise ValueError(f"{name} must be at least 1, got {getattr(self, name)}")
        if not 0 <= self.seed < 2**63:
            raise ValueError(f"seed must be from 0 to 2**63 - 1, got {self.seed}")
        if self.schedule not in ("sampling", "cosine", "constant"):
            raise ValueError(
                f'schedule must be "sampling", "cosine" or "constant", got {self.schedule!r}'
            )
        needed = "density" if self.is_automatic else "lr"
        if needed not in self.sampler:
            raise ValueError(f"sampler.{needed} is missing: add it under [sampler]")
        if self.is_automatic and "density_steps" in self.sampler:
            raise ValueError('the "sampling" schedule sets sampler.density_steps: leave it out')
        if self.cycles is None and not self.is_automatic:
            object.__setattr__(self, "cycles", 1)

    @property
    def is_automatic(self) -> bool:
        """Whether the run uses `SparseSGLD.auto` with `total_steps`."""
        return self.schedule == "sampling"

    @property
    def cycle_steps(self) -> int:
        return max(self.steps // (self.cycles or 1), 1)

    def lasting(self, steps: int) -> "Recipe":
        """Return this recipe with another length, and its phases stretched to match."""
        if steps == self.steps or self.is_automatic:
            return dataclasses.replace(self, steps=steps)
        sampler = {"density_steps": 1000, **self.sampler}
        posterior = {"burn_in": 0, "thin": 1, **self.posterior}
        sampler["density_steps"] = sampler["density_steps"] * steps // self.steps
        posterior["burn_in"] = posterior["burn_in"] * steps // self.steps
        posterior["thin"] = max(posterior["thin"] * steps // self.steps, 1)
        return dataclasses.replace(self, steps=steps, sampler=sampler, posterior=posterior)


def read_recipe(path: Path) -> Recipe:
    """Read a recipe, or raise a `ValueError` that names the file and what to change."""
    try:
        table = tomllib.loads(_text(path))
        version = table.get("version", FORMAT_VERSION)
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise ValueError(
                f"version {version} is newer than {FORMAT_VERSION}: upgrade sparse_sgld"
            )
        _check(table, SCHEMA, "")
        table.pop("version", None)
        return Recipe(**table)
    except OSError as error:
        raise ValueError(f"cannot read the recipe {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} has another encoding than UTF-8: save it as UTF-8") from error
    except RecursionError as error:
        raise ValueError(f"{path}: its brackets are nested too deeply for a recipe") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _text(path: Path) -> str:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"a recipe has at most {MAX_BYTES:,} bytes; is this the right file?")
    # Every word of a recipe is in lower case, and web pages paste no-break spaces.
    text = path.read_text("utf-8-sig").lower()
    return text.translate(dict.fromkeys([0xA0, 0x2007, 0x202F], " "))


def _check(table: dict[str, Any], schema: dict[str, Any], prefix: str) -> None:
    for key, value in table.items():
        name, expected = prefix + key, schema.get(key)
        if expected is None:
            raise ValueError(f"unknown key {name!r}; the nearest valid one is {_nearest(name)!r}")
        if isinstance(expected, dict):
            if not isinstance(value, dict):
                raise ValueError(f"{name} must be a table, written [{name}], got {value!r}")
            _check(value, expected, f"{name}.")
        elif type(value) not in expected:
            raise ValueError(f"{name} must be {KINDS[expected]}, got {value!r}")


def _names(schema: dict[str, Any], prefix: str = "") -> Iterable[str]:
    for key, value in schema.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _names(value, f"{prefix}{key}.")


def _nearest(name: str) -> str:
    """Judge by the last part first, which also finds a key that is in the wrong table."""

    def likeness(valid: str) -> tuple[float, ...]:
        pairs = (name.split(".", 1)[-1], valid.split(".", 1)[-1]), (name, valid)
        return tuple(difflib.SequenceMatcher(None, a.lower(), b).ratio() for a, b in pairs)

    return max(_names(SCHEMA), key=likeness)
