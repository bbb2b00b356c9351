"""Which weights of a Hugging Face model its checkpoint would not give again."""

import contextlib
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn


def drawn_on_loading(model: nn.Module) -> set[Tensor]:
    """Return those that `from_pretrained` drew at random, and embeddings with added tokens."""
    drawn: set[Tensor] = set()
    for part in _pretrained_parts(model):
        # From version 5, transformers marks the weights that it has loaded. A copy loses the marks.
        unmarked = {p for p in part.parameters() if not getattr(p, "_is_hf_initialized", False)}
        if len(unmarked) < len([*part.parameters()]):
            drawn |= unmarked
        with contextlib.suppress(OSError, ValueError, AttributeError, NotImplementedError):
            saved = type(part.config).from_pretrained(part.name_or_path, local_files_only=True)
            if part.config.vocab_size > saved.vocab_size:
                for layer in filter(
                    None, [part.get_input_embeddings(), part.get_output_embeddings()]
                ):
                    drawn.update(layer.parameters())
    return drawn


def _pretrained_parts(module: nn.Module) -> Iterator[Any]:
    if vars(module).get("name_or_path") and "config" in vars(module):
        yield module
    else:
        for child in module.children():
            yield from _pretrained_parts(child)
