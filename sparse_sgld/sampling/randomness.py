"""Seeding every generator that a loader or a model may draw from, and putting them back."""

import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch


@contextmanager
def seeded(seed: int, device: torch.device, others: list[torch.Generator]) -> Iterator[None]:
    with ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())
        random.seed(seed)
        np.random.seed(random.getrandbits(32))
        for generator in (torch.default_generator, *others):
            undo.callback(generator.set_state, generator.get_state())
            generator.manual_seed(random.getrandbits(62))
        if device.type not in ("cpu", "meta"):
            module = torch.get_device_module(device)
            undo.callback(module.set_rng_state, module.get_rng_state(device), device)
            state = torch.Generator(device).manual_seed(random.getrandbits(62)).get_state()
            module.set_rng_state(state, device)
        yield
