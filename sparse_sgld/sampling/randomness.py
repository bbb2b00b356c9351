"""Seeding every generator that a loader or a model may draw from, and putting them back."""

import random
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch

Reseed = Callable[[int], None]


@contextmanager
def seeded(seed: int, device: torch.device, others: list[torch.Generator]) -> Iterator[Reseed]:
    """Give a function that seeds them all anew, by `seed` and a number."""
    module = None if device.type in ("cpu", "meta") else torch.get_device_module(device)

    def reseed(number: int) -> None:
        random.seed((seed << 64) + number % 2**64)
        np.random.seed(random.getrandbits(32))
        for generator in (torch.default_generator, *others):
            generator.manual_seed(random.getrandbits(62))
        if module is not None:
            state = torch.Generator(device).manual_seed(random.getrandbits(62)).get_state()
            module.set_rng_state(state, device)

    with ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())
        for generator in (torch.default_generator, *others):
            undo.callback(generator.set_state, generator.get_state())
        if module is not None:
            undo.callback(module.set_rng_state, module.get_rng_state(device), device)
        reseed(-1)
        yield reseed
