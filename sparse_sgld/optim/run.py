"""A run: it reads the parameter groups, and drives the chain by the plan."""

import dataclasses
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor, nn

from sparse_sgld import _shards
from sparse_sgld._chain import joining
from sparse_sgld._chain.chain import Chain
from sparse_sgld._kernels.entries import Entry
from sparse_sgld._plan import warming
from sparse_sgld._plan.choosing import Workload
from sparse_sgld._plan.plan import EndlessPlan, Fall, LrSource, Phase, Plan
from sparse_sgld._plan.rates import Rates
from sparse_sgld._spec import defaults, tensors
from sparse_sgld._spec.groups import (
    LEARN,
    Group,
    Member,
    Pace,
    are_centered,
    each_of,
    learned_precisions,
    members_of,
    names_of,
    note_draws,
    parameters_of,
    sampling_temperature,
    seldom_changed,
)
from sparse_sgld._spec.recipe import RECIPE, WARM_FROM
from sparse_sgld.likelihoods import Gaussian, Likelihood

MEASURE_EVERY = 10  # steps between two readings of the tensors' densities, which wait for a GPU


class Run:
    """Only this class replaces its `plan`, and only the plan says where the budget falls."""

    def __init__(self, chain: Chain, plan: Plan | EndlessPlan, is_seed_shared: bool) -> None:
        self.chain, self.plan = chain, plan
        self.is_seed_shared = is_seed_shared  # whether distributed ranks are to agree on it
        self.groups: list[Group] = []
        self.rates = Rates()
        self.errors: warming.Errors | None = None
        self.has_view = False  # a `SamplingSchedule` on the plan, which is no script's scheduler
        # These two are in no checkpoint.
        self.likelihood: Likelihood | None = None
        self.of_model: tensors.Specs = {}  # of all its tensors, since more may join
        self._members: tuple[object, list[Member]] = None, []  # and what they were read from
        self._lengths: list[int] = []  # of the groups
        self._phase: tuple[object, int, Phase] | None = None

    @property
    def cycles(self) -> Plan | None:
        """The plan, if the sampler has `total_steps`."""
        return self.plan if isinstance(self.plan, Plan) else None

    @property
    def phase(self) -> Phase:
        """That of the coming step."""
        known, steps = self._phase, self.chain.steps
        if known is None or known[0] is not self.plan or known[1] != steps:
            known = self._phase = self.plan, steps, self._phase_of(self.plan)
        return known[2]

    def _phase_of(self, plan: Plan | EndlessPlan) -> Phase:
        """A dense chain is never cooled, since it would only overfit."""
        phase = plan.at(self.chain.steps)
        return phase._replace(temperature=math.inf) if self.chain.settings.density == 1 else phase

    @property
    def fall(self) -> Fall:
        return self.phase.fall

    @property
    def has_restarted(self) -> bool:
        return self.fall.start > self.plan.start

    @property
    def is_regression(self) -> bool:
        return tensors.is_regression(self.chain.specs, self.likelihood)

    @property
    def workload(self) -> Workload:
        chain, rates = self.chain, self.rates
        follows_script = not (chain.store.counts_frozen or rates.are_recommended(self.groups))
        return Workload(
            num_data=chain.settings.num_data,
            weights=chain.store.weights,
            density=chain.settings.density,
            is_finetuning=chain.is_finetuning,
            has_units=chain.units is not None,
            is_pretrained=tensors.is_mostly_trained(chain.specs),
            has_recommended_lrs=rates.are_recommended(self.groups),
            script_slowness=rates.slowness(self.groups) if follows_script else None,
        )

    def fitting_plan(self, total_steps: int, count: int | None) -> Plan:
        warm = any(sampling_temperature(group) >= WARM_FROM for group in self.groups)
        return self.workload.plan(total_steps, count, warm)

    def admit(self, groups: list[Group]) -> None:
        """Hold a spec and a step size for just the tensors of these groups.

        A tensor that has taken another's place inherits both.
        """
        self.groups, names, sizes = groups, names_of(groups), self.rates.places
        self._members, self._lengths = (None, []), [len(group["params"]) for group in groups]
        gone, new = [p for p in sizes if p not in names], [p for p in names if p not in sizes]
        heirs = {old: p for old, p in zip(gone, new, strict=False) if old.shape == p.shape}
        self.chain.specs = tensors.updated(self.chain.specs, self.of_model, names, heirs)
        self.rates.update(groups, heirs)
        if tensors.are_measured(self.chain.specs):
            self.measure()

    def take(self, groups: list[Group]) -> None:
        """Admit these groups' tensors, and give them to the chain. Each must have its state."""
        self.admit(groups)
        self.chain.take(self._names())

    def _names(self) -> dict[Tensor, str]:
        return names_of(self.groups, {p: spec.name for p, spec in self.chain.specs.items()})

    def measure(self, anew: bool = False) -> None:
        """Note the weights of the tensors that have not been measured, or of all."""
        told: dict[Tensor, bool | None] = {}
        for group in self.groups:
            rows = group["params"], each_of(group, "pretrained"), are_centered(group)
            for parameter, said, is_centered in zip(*rows, strict=True):
                if anew or self.chain.specs[parameter].trained is None:
                    told[parameter] = True if said is None and is_centered else said
        self.chain.specs |= tensors.measured(self.chain.specs, told)

    def _choices(self) -> defaults.Choices:
        chain, counts_frozen = self.chain, self.chain.store.counts_frozen
        has_units = chain.units is not None
        return defaults.choices(
            chain.specs, self.groups, chain.settings, has_units, counts_frozen, chain.store.cost
        )

    def join(self, usual: dict[str, Any], groups: list[Group], count: int) -> None:
        """Start the tensors of the last `count` groups, or refuse them and change nothing."""
        chain, new, is_first = self.chain, groups[-count:], count == len(groups)
        names = names_of(groups, {p: spec.name for p, spec in self.of_model.items()})
        for parameter in parameters_of(new):
            joining.check_parameter(parameter, names[parameter])
        try:
            self.admit(groups)
            self._settle_options(usual, new)
            entries = self._first_entries(new, chain.settings.init)
            joining.check_entries(entries, self._names(), chain.settings.init)
            chain.store.enter(entries)
            self.take(groups)
            chain.switcher.check(self.fall, is_first)
        except ValueError:
            for parameter in parameters_of(new):
                chain.store.entries.pop(parameter, None)
            self.take(groups[:-count])
            raise
        if chain.settings.init == "nonzero":
            counts = chain.store.counts()
            joining.warn_if_nothing_is_zero({p: counts[p] for p in entries if entries[p]["sparse"]})
        chain.switcher.start(list(entries), chain.clock(self.fall), is_first)

    def _settle_options(self, usual: dict[str, Any], new: list[Group]) -> None:
        """Set what the `new` groups leave open: as recommended, or else as in the paper."""
        chain, groups = self.chain, self.groups
        sizes = self.rates.sizes[-len(new) :]
        are_recommended = [size.is_recommended for size in sizes]
        recommends = not chain.store.counts_frozen or any(are_recommended)
        may_warm = all(are_recommended) and len(new) == len(groups) and all(map(_is_open, new))
        if usual["temperature"] is None:
            recommended = defaults.temperature(self.is_regression, groups)
            usual["temperature"] = recommended if recommends else 1.0
        for group in new:
            if group["temperature"] is None:
                group["temperature"] = usual["temperature"]
            if not recommends and group["slab_precision"] is None and "weight_decay" not in group:
                group["slab_precision"] = 1.0
        if recommends:
            self.measure()
            defaults.fill_in(self._choices(), chain.specs, groups, new)
            for group, size in zip(new, sizes, strict=True):
                size.given = group["lr"]
        if self.errors is not None:
            self.errors.are_watched = False
        may_warm &= chain.units is None and usual["temperature"] == RECIPE.cold_temperature
        if may_warm and warming.can_warm(chain.specs, chain.settings.num_data):
            self.errors = warming.Errors()
            # A checkpoint that is loaded in place needs the key from the start.
            for group in groups:
                group["learned_precision"] = learned_precisions(group)

    def _first_entries(self, groups: list[Group], init: str) -> dict[Tensor, Entry]:
        """Return the state of those tensors of these groups that have none."""
        chain, entries = self.chain, {}
        has_budget = chain.settings.density not in (None, 1)
        for group in groups:
            rows = group["params"], each_of(group, "sparse"), are_centered(group)
            for p, sparse, centered in zip(*rows, strict=True):
                if p not in chain.store.names or not chain.store.has_state(p):
                    if sparse is None:
                        sparse = p.dim() >= 2 and chain.units is None and chain.store.cost(p) > 0
                    entries[p] = joining.first_entry(p, init, sparse, centered, has_budget)
        return entries

    def follow(self, groups: list[Group]) -> None:
        """Start anew any parameter whose state was deleted, or that took another's place.

        After the first step, its zeros are taken to be its inactive weights.
        """
        self.groups, chain, store = groups, self.chain, self.chain.store
        are_same = [len(group["params"]) for group in groups] == self._lengths
        are_same = are_same and all(map(operator.is_, parameters_of(groups), store.names))
        # State can only be deleted while it is unpacked.
        if are_same and (store.parts or all(map(store.has_state, store.names))):
            return
        for parameter, name in names_of(groups).items():
            joining.check_parameter(parameter, name)
        entries = self._first_entries(groups, "nonzero" if chain.steps else chain.settings.init)
        store.enter(entries)
        self.take(groups)
        chain.switcher.start(list(entries), chain.clock(self.fall), is_first=False)

    def follow_loaded_weights(self) -> None:
        """Choose again what was chosen from the weights, in case others have been loaded since."""
        # If the sampler has itself switched weights off, their zeros would pass for training.
        store = self.chain.store
        counts = store.counts().items()
        is_thinned = any(count < p.numel() for p, count in counts if not store.is_centered(p))
        if not is_thinned and tensors.are_measured(self.chain.specs):
            before = self._choices()
            self.measure(anew=True)
            if (now := self._choices()) != before:
                defaults.choose_again(before, now, self.groups)

    def read_model(self, model: nn.Module) -> None:
        """Take the specs from a model, if they were guessed and nothing depends on them yet."""
        chain, store = self.chain, self.chain.store
        if self.of_model or chain.steps or store.active() < store.total or chain.is_finetuning:
            return
        before = self._choices() if tensors.are_measured(chain.specs) else None
        self.of_model, chain.specs = tensors.read(model, self.likelihood), {}
        self.take(self.groups)
        if before is not None:
            self.measure()
            defaults.choose_again(before, now := self._choices(), self.groups)
            for group in (group for group in self.groups if isinstance(group["sparse"], list)):
                group["sparse"] = [now[parameter].sparse for parameter in group["params"]]
                store.enter({p: {"sparse": now[p].sparse} for p in group["params"]})
            self.take(self.groups)

    def begin(self) -> None:
        """Finish the plan at the first step, when it is known whether the weights are trained."""
        if self.cycles is not None:
            self.plan = self.workload.delayed(self.cycles)

    def obey(self) -> None:
        """Hand `lr` over to the script."""
        if (plan := self.cycles) is not None and plan.lr_source is not LrSource.SCRIPT:
            self.plan = self.workload.obeying(plan, self.chain.steps)
            if self.plan.start != plan.start or self.plan.count != plan.count:
                self.chain.switcher.begin_fall()

    def _notice_script_lr(self, plan: Plan) -> None:
        """A restart needs large steps, which a script's scheduler would no longer give.

        So the present cycle becomes the last, unless `cycles` was given.
        """
        has_scheduler = not self.has_view and any("initial_lr" in group for group in self.groups)
        if has_scheduler or self.rates.have_changed(self.groups):
            if plan.count > 1 and plan.is_count_given:
                self.plan = dataclasses.replace(plan, lr_source=LrSource.PLAN_AND_SCRIPT)
            else:
                self.obey()

    def members(self) -> list[Member]:
        """Return the tensors of the coming step. The list is the same until a group changes."""
        if isinstance(self.plan, Plan) and self.plan.lr_source is LrSource.PLAN:
            self._notice_script_lr(self.plan)
        groups, n, hottest = self.groups, self.chain.settings.num_data, self.phase.temperature
        key = seldom_changed(groups, hottest), (spike := self._spike_of_noise())
        if key != self._members[0]:
            members = members_of(groups, n, hottest)
            if spike is not None:  # it must stay narrower than the slab
                members = [
                    x._replace(
                        spike_precision=x.spike_precision
                        or min(max(spike, 4 * x.slab_precision), n)
                    )
                    for x in members
                ]
            self._members = key, members
        return self._members[1]

    def _spike_of_noise(self) -> float | None:
        """The paper's spike is for unit noise. Under more, no weight would gain enough to enter."""
        settings = self.chain.settings
        if settings.density is not None or not isinstance(self.likelihood, Gaussian):
            return None
        noise = _shards.local(self.likelihood.log_std).detach()
        is_open = any(group["spike_precision"] is None for group in self.groups)
        if not (
            is_open and noise.numel() and any(map(self.chain.store.is_sparse, self.chain.specs))
        ):
            return None
        return settings.num_data * math.exp(-2 * max(float(noise.min()), 0))

    def recent(self) -> tuple[list[Member], Pace]:
        """Return the tensors as their samples are, and the pace that their velocities remember."""
        groups = [group | {"temperature": sampling_temperature(group)} for group in self.groups]
        pace = self.rates.pace(groups, [size.recent for size in self.rates.sizes], self.chain.specs)
        return members_of(groups, self.chain.settings.num_data), pace

    def advance(self, second_pass: Callable[[], None] | None) -> bool:
        """Take a step, unless there is no gradient, and say whether one was taken."""
        chain, members, fall = self.chain, self.members(), self.fall
        lrs = self.rates.of_groups(self.groups, self.plan.lr_source, self.phase)
        if not chain.step(
            fall, members, self.rates.pace(self.groups, lrs, chain.specs), second_pass
        ):
            return False
        self.rates.note(self.groups, lrs)
        note_draws(self.groups, chain.learned_precisions(members))
        if self.errors is not None:
            has_cycles = self.plan.lr_source is not LrSource.GROUPS
            self.errors.note(chain.specs, chain.steps, has_cycles and chain.steps > fall.landing)
        if isinstance(self.plan, Plan):
            resting = (p for group in self.groups if not group["lr"] for p in group["params"])
            self.plan = self._prepared(self.plan, self.phase.restart, set(resting))
        return True

    def follow_schedule(self, plan: Plan) -> Plan:
        """Prepare the coming step by a `SamplingSchedule`'s plan, and return that plan.

        A second call does nothing.
        """
        if not tensors.are_measured(self.chain.specs):  # as after a run without a schedule
            self.measure()
        phase = plan.at(self.chain.steps)
        plan = self._prepared(plan, phase.restart and phase.fall.start > self.fall.start, set())
        phase = self._phase_of(plan)
        self.plan = EndlessPlan(phase.fall, LrSource.SCHEDULE)
        for group in self.groups:  # what they started from stays in them, and so in checkpoints
            group.setdefault("initial_temperature", group["temperature"])
            group.setdefault("initial_lr", group["lr"])
            group["lr"] = phase.lr * group["initial_lr"]
            group["temperature"] = min(group["initial_temperature"], phase.temperature)
        return plan

    def _prepared(self, plan: Plan, restarts: bool, resting: set[Tensor]) -> Plan:
        """Restart and read the tensors' sizes, as is due. Return the plan, which may turn warm."""
        chain = self.chain
        if restarts:
            chain.restart(self.fall, resting, plan.later_length)
            if self.errors is not None and self.errors.show_memorising(chain.specs, self.groups):
                self.errors.are_watched, plan = False, dataclasses.replace(plan, warm=True)
                key = "temperature" if self.cycles else "initial_temperature"
                for group in self.groups:
                    group.update({"slab_precision": LEARN, key: RECIPE.warmed_temperature})
        is_due = restarts or chain.steps < MEASURE_EVERY or chain.steps % MEASURE_EVERY == 0
        if chain.steps and is_due:
            if chain.has_matrices_from_zero:
                defaults.follow_matrices_from_zero(chain.specs, self.groups)
            if self.cycles and not self.rates.are_recommended(self.groups):
                counts, params = chain.store.counts(), self.rates.places
                sizes = np.maximum([*map(Tensor.numel, params)], 1)
                self.rates.densities = [*map(counts.get, params)] / sizes
        return plan


def _is_open(group: Group) -> bool:
    """Say whether a group's temperature and prior are left to be chosen."""
    is_given = group["temperature"] is not None or group["slab_precision"] is not None
    return not is_given and "weight_decay" not in group
