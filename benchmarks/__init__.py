"""Measurements of speed and accuracy. Run each from the checkout, as `python -m benchmarks.…`."""

import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "examples"))  # the experiments share the examples' code
