"""Moving a chain towards another mode: it forgets much of each tensor, which is dense again."""

import math

import torch
from torch import Tensor

from sparse_sgld import _shards
from sparse_sgld._kernels.entries import Entry
from sparse_sgld._positions import put
from sparse_sgld._rules import draws

from .centers import changed_in
from .chain import Chain
from .plan import Plan
from .recipe import RECIPE
from .roles import Kind, Role, Roles

CHUNK = 2**20


@torch.no_grad()
def restart(chain: Chain, roles: Roles, plan: Plan) -> None:
    """Disturb those of these tensors that the run trains from scratch. The budget falls anew.

    A tensor that came trained is left alone: it would lose what the run cannot teach it again.
    In fine-tuning, so is a new one that is dense, and a part of the change is given up instead.
    """
    # A cycle that is too short to recover gives up less.
    store, share = chain.store, RECIPE.returned * math.sqrt(plan.later_length)
    entries: dict[Tensor, Entry] = {}
    for number, parameter in enumerate(store.names):
        if not (parameter in roles and parameter.requires_grad and parameter.numel()):
            continue
        is_sparse = store.is_sparse(parameter)
        if store.is_centered(parameter):
            if is_sparse:
                entries[parameter] = _thin_change(chain, parameter, number, share)
        elif not roles[parameter].trained and (is_sparse or not chain.has_centers):
            _disturb(parameter, roles[parameter], chain.key, number)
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


def _disturb(parameter: Tensor, role: Role, key: tuple[int, int], number: int) -> None:
    own, first = _shards.local(parameter), _shards.span_of(parameter).start
    share, size = RECIPE.kept_share, RECIPE.kept_size
    if not role.is_matrix:
        own.mul_(size).add_((1 - size) * role.mean)
        return
    if role.kind is Kind.CONVOLUTION:
        share, size = 1, RECIPE.kept_size_of_kernels
    keeping, drawing = (draws.stream(*key, number, p) for p in (draws.KEEP, draws.REDRAW))
    flat = own.contiguous().view(-1)
    for start in range(0, len(flat), CHUNK):
        piece = flat[start : start + CHUNK]
        position = torch.arange(len(piece), device=own.device) + first + start
        stays = draws.uniform(draws.bits(position, *keeping)) < 2 * share - 1
        fresh = role.std * draws.normal(draws.bits(position, *drawing))
        kept = size * (piece - role.mean) * stays
        piece.copy_(role.mean + kept + fresh)
    if not own.is_contiguous():
        own.copy_(flat.view(own.shape))
