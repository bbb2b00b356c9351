"""Moving a chain towards another mode: it forgets much of each tensor, which is dense again."""

import math

import torch
from torch import Tensor

from sparse_sgld import _shards
from sparse_sgld._kernels.entries import Entry
from sparse_sgld._positions import put
from sparse_sgld._rules import draws
from sparse_sgld._rules.cycles import Cycles

from .centers import changed_in
from .chain import Chain
from .initial_weights import InitialWeights

KEPT_SIZE = 0.5
# A convolution's features take long to learn, so all of its weights stay. But if they stayed large,
# all samples would have the same features, and err alike on unfamiliar inputs.
KEPT_SHARE, KEPT_OF_KERNELS = 0.5, 0.2
CHUNK = 2**20
# In fine-tuning, this share of the changed weights returns to the center, or less if the cycle
# is too short to recover from that.
RETURNED = 0.3


@torch.no_grad()
def restart(chain: Chain, initials: list[InitialWeights], cycles: Cycles) -> None:
    """Disturb every tensor that the run trains from scratch, and let the budget fall anew.

    A tensor that came trained is left alone: it would lose what the run cannot teach it again.
    In fine-tuning, so is a new one that is dense, and a part of the change is given up instead.
    """
    store, share = chain.store, RETURNED * math.sqrt(cycles.later_length)
    entries: dict[Tensor, Entry] = {}
    for number, (parameter, initial) in enumerate(zip(store.names, initials, strict=True)):
        if not (parameter.requires_grad and parameter.numel()):
            continue
        is_sparse = store.is_sparse(parameter)
        if store.is_centered(parameter):
            if is_sparse:
                entries[parameter] = _thin_change(chain, parameter, number, share)
        elif not initial.trained and (is_sparse or not chain.has_centers):
            _disturb(parameter, initial, chain.key, number)
            entries[parameter] = {"sparse": is_sparse}
    store.enter(entries)
    if chain.has_centers:
        chain.centers.after_write(store)
    if chain.switches is not None:
        chain.switches.reopen(set(entries), store)
    chain.settings.fall_from = chain.density()


def _thin_change(chain: Chain, parameter: Tensor, number: int, share: float) -> Entry:
    """Switch off a random share of the changed weights. `growth` puts others in their place.

    As in dropout, the changes that stay grow, so that the tensor is on average what it was.
    """
    own, first = _shards.local(parameter), _shards.span_of(parameter).start
    positions, centers, values = changed_in(chain.store, parameter)
    stream = draws.stream(*chain.key, number, draws.REDRAW)
    stays = draws.uniform(draws.bits(positions, *stream)) > 2 * share - 1
    grown = centers + (values - centers) / (1 - share)
    put(own, positions - first, grown.where(stays, centers))
    entry = chain.store.entry(parameter) | {"active": positions - first}
    return {name: x if name == "sparse" else x[stays] for name, x in entry.items()}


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
