"""Moving a chain towards another mode: it forgets much of each tensor, which is dense again."""

import torch
from torch import Tensor

from sparse_sgld import _shards
from sparse_sgld._positions import put
from sparse_sgld._rules import draws

from .centers import changed_in
from .chain import Chain
from .initial_weights import InitialWeights

KEPT_SIZE = 0.5
# A convolution's features take long to learn, so all of its weights stay, and a little larger.
KEPT_SHARE, KEPT_OF_KERNELS = 0.5, 0.6
CHUNK = 2**20
# In fine-tuning, this share of the changed weights returns to the center.
RETURNED = 0.3


@torch.no_grad()
def restart(chain: Chain, initials: list[InitialWeights]) -> None:
    """Disturb every tensor that the run trains from scratch, and let the budget fall anew.

    A tensor that came trained is left alone: it would lose what the run cannot teach it again.
    """
    if chain.has_centers:
        _return_changes(chain)
        return
    key, entries = chain.key, {}
    for number, (parameter, initial) in enumerate(zip(chain.store.names, initials, strict=True)):
        if parameter.requires_grad and parameter.numel() and not initial.trained:
            _disturb(parameter, initial, key, number)
            entries[parameter] = {"sparse": chain.store.is_sparse(parameter)}
    chain.store.enter(entries)
    if chain.switches is not None:
        chain.switches.reopen(set(entries), chain.store)
    chain.settings.fall_from = chain.density()


def _return_changes(chain: Chain) -> None:
    """Switch off a random share of the changed weights. `growth` puts others in their place."""
    store, entries = chain.store, {}
    for number, parameter in enumerate(store.names):
        if store.is_centered(parameter) and store.is_sparse(parameter) and parameter.requires_grad:
            own, first = _shards.local(parameter), _shards.span_of(parameter).start
            positions, centers, values = changed_in(store, parameter)
            stream = draws.stream(*chain.key, number, draws.REDRAW)
            stays = draws.uniform(draws.bits(positions, *stream)) > 2 * RETURNED - 1
            put(own, positions - first, values.where(stays, centers))
            entry = store.entry(parameter) | {"active": positions - first}
            entries[parameter] = {k: x if k == "sparse" else x[stays] for k, x in entry.items()}
    store.enter(entries)


def _disturb(parameter: Tensor, initial: InitialWeights, key: tuple[int, int], number: int) -> None:
    own, first = _shards.local(parameter), _shards.span_of(parameter).start
    if parameter.dim() < 2:
        own.mul_(KEPT_SIZE).add_((1 - KEPT_SIZE) * initial.mean)
        return
    share, size = (KEPT_SHARE, KEPT_SIZE) if parameter.dim() == 2 else (1, KEPT_OF_KERNELS)
    keeping, drawing = (draws.stream(*key, number, p) for p in (draws.KEEP, draws.REDRAW))
    flat = own.contiguous().view(-1)
    for start in range(0, len(flat), CHUNK):
        piece = flat[start : start + CHUNK]
        position = torch.arange(len(piece), device=own.device) + first + start
        stays = draws.uniform(draws.bits(position, *keeping)) < 2 * share - 1
        fresh = initial.std * draws.normal(draws.bits(position, *drawing))
        kept = size * (piece - initial.mean) * stays
        piece.copy_(initial.mean + kept + fresh)
    if not own.is_contiguous():
        own.copy_(flat.view(own.shape))
