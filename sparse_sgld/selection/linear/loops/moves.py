"""Moves between models. Each flips a few switches, with the coefficients integrated out."""

from sparse_sgld._kernels.jit.doubles import below, exp, log, uniform
from sparse_sgld._kernels.jit.structs import outlined

from .columns import claim_row, inner_product
from .factor import extend, log_bayes_factor, move_to_end
from .logistic import confirm, first_stage
from .records import MAX_MODEL_SIZE, TOO_LARGE, Model, Problem, State

LEAST_LIKENESS = 0.01  # even uncorrelated columns are offered a swap this often
TRIPLES = 0.3  # of the moves among neighbours


def _leader(problem: Problem, switch: int) -> int:
    return problem.members[problem.first[switch]]


def _is_on(state: State, model: Model, switch: int) -> bool:
    return model.place[_leader(state.problem, switch)] >= 0


@outlined
def _attempt(state: State, model: Model, count: int, hastings: float, power: float) -> float:
    """Propose to flip the first `count` switches of the block; return the ratio of posteriors."""
    problem, work, factor = state.problem, state.work, state.factor
    dropped, added, switches = 0, 0, model.switches
    for b in range(count):
        switch = work.block[b]
        switches += -1 if _is_on(state, model, switch) else 1
        for member in range(problem.first[switch], problem.first[switch + 1]):
            j = problem.members[member]
            if model.place[j] >= 0:
                move_to_end(factor, model, model.place[j])
                work.leaving[dropped] = j
                dropped += 1
            else:
                work.entering[added] = j
                added += 1
    kept, prior = model.size - dropped, state.log_prior[switches] - state.log_prior[model.switches]
    log_ratio = prior + hastings - log_bayes_factor(factor, model.slab, kept, model.size)
    for a in range(added):
        extend(state, model, kept + a, work.entering[a])
    log_ratio += log_bayes_factor(factor, model.slab, kept, kept + added)

    ratio = exp(log_ratio)
    if problem.logistic:
        forward = first_stage(log_ratio)
        accepted = uniform(state.random) < exp(forward) and confirm(
            state, model, kept, added, prior + hastings, forward, power
        )
    else:
        accepted = uniform(state.random) < ratio
    if accepted:
        _accept(state, model, kept, added, switches)
    elif added or problem.logistic:
        for a in range(dropped):
            extend(state, model, kept + a, work.leaving[a])
    return ratio


def _accept(state: State, model: Model, kept: int, added: int, switches: int) -> None:
    for a in range(model.size - kept):
        model.place[state.work.leaving[a]] = -1
    for a in range(kept, kept + added):
        model.place[model.columns[a]] = a
        claim_row(state.gram, model.columns[a])
    model.size, model.switches = kept + added, switches
    if model.size > MAX_MODEL_SIZE:
        state.fault = TOO_LARGE


@outlined
def flip(state: State, model: Model, switch: int, power: float) -> None:
    if state.fault:
        return
    state.work.block[0], was_on = switch, _is_on(state, model, switch)
    ratio = _attempt(state, model, 1, 0.0, power)
    if power == 1:
        state.record.chances[switch] += (1.0 if was_on else ratio) / (1 + ratio)
        state.record.visits[switch] += 1


@outlined
def flip_with_neighbours(state: State, model: Model, switch: int, power: float) -> None:
    """Flip a switch with one or two close ones: columns that help only together come in so."""
    problem, random, block = state.problem, state.random, state.work.block
    near = problem.near[problem.near_first[switch] :]
    count = problem.near_first[switch + 1] - problem.near_first[switch]
    if count == 0 or state.fault:
        return
    second = below(random, below(random, count) + 1)  # the closest most often
    block[0], block[1] = switch, near[second]
    if count > 1 and uniform(random) < TRIPLES:
        block[2] = near[(second + 1 + below(random, below(random, count - 1) + 1)) % count]
        _attempt(state, model, 3, 0.0, power)
    else:
        _attempt(state, model, 2, 0.0, power)


def _likeness(state: State, j: int, k: int) -> float:
    """Return the squared correlation of two columns that lead their switches, and a little more."""
    X, switch = state.X, state.problem.switch_of[j]
    if switch < 0 or _leader(state.problem, switch) != j:
        return 0.0
    product = inner_product(X, state.gram, j, k)
    return LEAST_LIKENESS + product * product / (X.squares[j] * X.squares[k])


@outlined
def swap(state: State, model: Model, power: float) -> None:
    """Offer an inactive switch the place of an active one, as often as the two are alike."""
    problem, scan, random, sums = state.problem, state.scan, state.random, state.work.spare
    new = below(random, problem.switches)
    if uniform(random) < 0.5:
        new = scan.focus[below(random, scan.focus_size)]
    if _is_on(state, model, new) or state.fault:
        return
    k, total = _leader(problem, new), 0.0
    for a in range(model.size):
        total += _likeness(state, model.columns[a], k)
        sums[a] = total
    drawn, place = uniform(random) * max(total, 1.0), 0
    if drawn >= total:
        return
    while sums[place] <= drawn:
        place += 1
    j = model.columns[place]
    old, total_back = problem.switch_of[j], 0.0
    for a in range(model.size):
        total_back += _likeness(state, k if a == place else model.columns[a], j)
    state.work.block[0], state.work.block[1] = old, new
    back, forth = scan.chance[old] / max(total_back, 1.0), scan.chance[new] / max(total, 1.0)
    _attempt(state, model, 2, log(back / forth), power)
