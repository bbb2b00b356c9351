"""All that a run keeps beside its Markov chain: its mode, its plan, and each tensor's role."""

from dataclasses import dataclass, field, replace
from enum import StrEnum

from torch import Tensor

from sparse_sgld.likelihoods import Likelihood, has_classes

from . import roles
from .chain import Chain
from .groups import Group, are_centered, each_of, names_of
from .plan import Plan
from .roles import Roles
from .symptoms import Symptoms

MOST_WAITING = 500


class Mode(StrEnum):
    """Who sets the step size. In the last three the sampler has `total_steps`, and so a plan."""

    UNPLANNED = "unplanned"  # the groups, as they are
    SCHEDULED = "scheduled"  # a `SamplingSchedule`, which writes its own plan into the groups
    PLANNED = "planned"  # the plan, since the script has left `lr` alone
    OBEYING = "obeying"  # the script
    BESIDE_SCHEDULER = "beside a scheduler"  # the plan, up to the script's highest `lr`


@dataclass
class StepSize:
    """What the run remembers of a tensor's step size."""

    is_recommended: bool  # by `auto` or `finetune`, whose steps allow for the density
    given: float  # its group's `lr` when it joined
    highest: float = 0.0  # its group's highest `lr` in any step
    recent: float = 0.0  # the mean `lr` of the steps that its velocity remembers
    density: float = 1.0  # of the tensor, as last read


@dataclass
class Errors:
    """A small classifier's mean square residual, at the start and lately. See `warming`."""

    first: float = 0.0
    last: float = 0.0
    are_watched: bool = True
    waiting: list[tuple[float, bool, Tensor]] = field(default_factory=list)

    def note(self, square: Tensor, share: float, is_first: bool) -> None:
        """Leave a reading on its device, so that no step waits for it."""
        self.waiting.append((share, is_first, square))
        if len(self.waiting) >= MOST_WAITING:
            self.read()

    def read(self) -> tuple[float, float]:
        for share, is_first, square in self.waiting:
            if is_first:
                self.first = self.last = self.first + float(square) * share
            else:
                self.last += (float(square) - self.last) * share
        self.waiting = []
        return self.first, self.last


@dataclass
class Run:
    chain: Chain
    mode: Mode = Mode.UNPLANNED
    plan: Plan | None = None
    has_given_cycles: bool = False
    has_view: bool = False  # a `SamplingSchedule` on the plan, which is not the script's scheduler
    roles: Roles = field(default_factory=dict)  # of the sampler's tensors, in the model's order
    step_sizes: dict[Tensor, StepSize] = field(default_factory=dict)
    errors: Errors | None = None
    # The rest is in no checkpoint.
    likelihood: Likelihood | None = None
    of_model: Roles = field(default_factory=dict)  # of all its tensors, since more may join
    symptoms: Symptoms = field(default_factory=Symptoms)

    @property
    def has_total_steps(self) -> bool:
        return self.mode not in (Mode.UNPLANNED, Mode.SCHEDULED)

    @property
    def has_restarted(self) -> bool:
        return self.chain.settings.fall_step > (self.plan.start if self.plan else 0)

    @property
    def is_all_recommended(self) -> bool:
        """Whether no step size is a script's own."""
        return all(size.is_recommended for size in self.step_sizes.values())

    @property
    def is_measured(self) -> bool:
        return any(role.trained is not None for role in self.roles.values())

    @property
    def is_regression(self) -> bool:
        if self.likelihood is None:
            return roles.is_regression(self.roles)
        return not has_classes(self.likelihood)

    def admit(self, groups: list[Group]) -> None:
        """Hold a role and a step size for just the tensors of these groups.

        A tensor that has taken another's place inherits both.
        """
        names, sizes = names_of(groups), self.step_sizes
        gone, new = [p for p in sizes if p not in names], [p for p in names if p not in sizes]
        heirs = {old: p for old, p in zip(gone, new, strict=False) if old.shape == p.shape}
        known = self.of_model | {
            heirs.get(p, p): replace(role, layer=heirs.get(role.layer, role.layer))  # type: ignore[arg-type]
            for p, role in self.roles.items()
        }
        if unknown := [p for p in names if p not in known]:
            last = max((role.place for role in known.values()), default=0)
            known |= roles.guessed(names, unknown, last + 1)
        self.roles = {p: known[p] for p in sorted(names, key=lambda p: known[p].place)}
        sizes = {heirs.get(p, p): size for p, size in sizes.items()}
        self.step_sizes = {
            p: sizes.get(p) or StepSize("lr_scale" in group, float(group["lr"]))
            for group in groups
            for p in group["params"]
        }
        if self.is_measured:
            self.measure(groups)

    def measure(self, groups: list[Group], anew: bool = False) -> None:
        """Note the weights of the tensors that have not been measured, or of all."""
        told: dict[Tensor, bool | None] = {}
        for group in groups:
            rows = group["params"], each_of(group, "pretrained"), are_centered(group)
            for parameter, said, is_centered in zip(*rows, strict=True):
                if anew or self.roles[parameter].trained is None:
                    told[parameter] = True if said is None and is_centered else said
        self.roles |= roles.measured(self.roles, told)
