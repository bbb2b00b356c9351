"""Checks that the recipe's tests fail if any of its constants is wrong by 100 times."""

import dataclasses
import sys

import pytest

from sparse_sgld._spec.recipe import RECIPE


def is_caught(name: str, value: float) -> bool:
    right = getattr(RECIPE, name)
    vars(RECIPE)[name] = value
    try:
        flags = ["-x", "--ff", "-p", "no:terminal"]
        return pytest.main(["tests/optim/test_recipe.py", *flags]) == pytest.ExitCode.TESTS_FAILED
    finally:
        vars(RECIPE)[name] = right


if is_caught("density", RECIPE.density):
    sys.exit("the tests fail with the recipe as it is")
missed = [
    f"{name}={wrong:g}"
    for name, value in dataclasses.asdict(RECIPE).items()
    for wrong in (type(value)(value * 100), type(value)(value / 100))
    if not is_caught(name, wrong)
]
sys.exit(f"the tests still pass with {', '.join(missed)}" if missed else 0)
