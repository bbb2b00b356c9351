"""`SparseSGLD`: the sampler as a `torch.optim.Optimizer`."""

import copy
from collections import defaultdict
from collections.abc import Callable
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from sparse_sgld._checks import check_integer, check_number
from sparse_sgld._shards import is_distributed, world_size
from sparse_sgld.pruning import Units
from sparse_sgld.sparse.training import SparseKernels

from . import checkpoint, distributed, holdout, recommended, start, workarounds
from .chain import Chain
from .groups import LEARN, checked_group, learned_precisions, members_of, note_step
from .settings import Settings
from .unit_switches import UnitSwitches


class SparseSGLD(torch.optim.Optimizer):
    """Samples a spike-and-slab posterior, in a training loop written for SGD.

    This is Algorithm 3 of Atchadé and Wang (2021), arXiv:2108.06446. A step moves the active
    weights by Langevin dynamics, then screens a few weights of each tensor and switches them on
    or off. Between steps the parameters are the current sample: inactive weights are exact zeros.
    The loss must be the **mean** negative log-likelihood of a batch.

    Args:
        params: Parameters, named parameters or groups. A group may set `lr`, `momentum`,
            `precondition`, `temperature`, `screen` and the precisions, and `sparse` to say whether
            its tensors are screened. Unset, tensors of two or more dimensions are.
        lr: The step size, as for SGD (nγ in the paper), or as for Adam with `precondition`.
        num_data: The size of the training set (n).
        momentum: β. Above 0 the kernel is SGHMC.
        precondition: Scale each weight's step by its gradient's root mean square. With `density`,
            weights where that is small also give way sooner.
        temperature: Scales the variance of the Langevin noise. 1 is the posterior; 0 is SGD.
        u: The prior on the switches is p^(−u·active). Unused when `density` is given.
        slab_precision: The prior precision of an active weight (ρ₁). With "learn", each tensor's
            is sampled too, and a group's last draws are its "learned_precision".
        spike_precision: The precision of an inactive weight's proposal (ρ₀); `num_data` if None.
        density: A budget in place of `u`: the share of all of `params` that stays active.
        density_steps: The steps over which the budget falls to `density`, from 1 or from the share
            that is "nonzero". With 0, each sparse tensor is cut to its share at once, by magnitude.
        screen: Weights screened per step in each tensor (J): a fraction, or as an int a count.
        screening: "current" scores with the gradient at hand. "holdout" is the paper's rule: it
            takes a second gradient with the screened weights at zero, and needs `step(closure)`.
        boost: Include the paper's squared term in the score.
        init: Start with all weights active ("full"), none ("empty") or the "nonzero" ones.
        seed: Seeds the sampler's own random numbers. None takes a seed from torch's global
            generator, and under `torch.distributed` makes all ranks follow rank 0.
        units: Switch these whole units, and no single weights. `density` is then a share of their
            cost, and `shrink` makes the model that much smaller.
    """

    _closure_is_checked = False

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        num_data: int,
        *,
        momentum: float = 0.0,
        precondition: bool = False,
        temperature: float = 1.0,
        u: float = 1.5,
        slab_precision: float | Literal["learn"] = 1.0,
        spike_precision: float | None = None,
        density: float | None = None,
        density_steps: int = 1000,
        screen: float = 0.02,
        screening: Literal["current", "holdout"] = "current",
        boost: bool = True,
        init: Literal["full", "empty", "nonzero"] = "full",
        seed: int | None = None,
        units: Units | None = None,
    ) -> None:
        settings = Settings(num_data, u, density, density_steps, screening, boost, init)
        defaults = checked_group(
            {
                "lr": lr,
                "momentum": momentum,
                "precondition": precondition,
                "temperature": temperature,
                "slab_precision": slab_precision,
                "spike_precision": spike_precision,
                "screen": screen,
                "sparse": None,
            }
        )
        chosen = torch.randint(2**62, (), device="cpu").item() if seed is None else seed
        self._chain = Chain(settings, check_integer("seed", chosen, 0), seed is None)
        if units is not None:
            if not isinstance(units, Units):
                raise TypeError(f"units must be Units(model, example), got {type(units).__name__}")
            self._chain.switches = UnitSwitches(units)
        # The budget concerns all groups, so none is started until all are known.
        self._started = False
        super().__init__(params, defaults)
        start.add_groups(self._chain, self.param_groups, self.param_groups)
        self._started = True

    @classmethod
    def auto(cls, params: ParamsT, num_data: int, density: float, **overrides: Any) -> Self:
        """Return a sampler with the settings that we recommend, to run under `SamplingSchedule`.

        Each tensor gets a group, with a step size, a prior and a claim on the budget that suit its
        shape, its scale and whether it has been trained. So call this on the initialised or
        pretrained model. With `likelihoods.Gaussian().parameters()` among `params` the chain runs
        at temperature 1 and learns its prior; otherwise it is cold, which classifies better.

        Args:
            params: Parameters, named parameters or groups, whose own options hold.
            num_data: The size of the training set.
            density: The share of all of `params` that stays active, up to 1.
            overrides: Any other arguments of `SparseSGLD`.
        """
        num_data = check_integer("num_data", num_data, 1)
        density = check_number("density", density, "(0, 1]")
        groups = recommended.groups_for(params, num_data, density, overrides)
        usual: dict[str, Any] = {"lr": 0.01, "momentum": 0.9, "precondition": True}
        return cls(groups, num_data=num_data, density=density, **usual | overrides)

    @property
    def state(self) -> defaultdict[Tensor, Any]:
        """Each parameter's state. Steps keep it packed, so reading this costs O(parameters)."""
        self._chain.require_whole_step()
        return chain_of(self).store.unpack()

    @state.setter
    def state(self, entries: dict[Tensor, Any]) -> None:
        entries = dict(entries)  # which may be the store's own
        self._chain.store.unpack().clear()
        self._chain.store.enter(entries)

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._chain.steps

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. They start as `init` says, cut to their share of a fallen budget."""
        options = checked_group({**self.defaults, **param_group})
        if self._started:
            chain_of(self)
        params = param_group["params"]
        if not isinstance(params, Tensor | set):
            # Tied weights are one parameter, under whichever name comes first.
            unique: dict[int, Any] = {}
            for item in params:
                unique.setdefault(id(item[1] if isinstance(item, tuple) else item), item)
            params = list(unique.values())
        param_group.update(options, params=params)
        super().add_param_group(param_group)
        # A checkpoint that is loaded in place needs its keys to be there from the start.
        param_group["recent_lr"] = 0.0
        if options["slab_precision"] == LEARN:
            param_group["learned_precision"] = learned_precisions(param_group)
        if self._started:
            try:
                start.add_groups(self._chain, self.param_groups, self.param_groups[-1:])
            except ValueError:
                self.param_groups.pop()
                raise

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the closure's loss if there is a closure.

        A closure computes the loss of one batch and calls `backward()`. Holdout screening runs
        it twice, and leaves no gradient behind.

        Raises:
            FloatingPointError: If a gradient that the step uses is not finite. Nothing has then
                changed. Off the CPU the step is skipped, and the error comes within 100 steps.
        """
        chain, holds_out = chain_of(self), self._chain.settings.screening == "holdout"
        if chain.steps == 0 and world_size() > 1:
            distributed.agree(chain, self.param_groups)
        if closure is not None and not self._closure_is_checked:
            if workarounds.is_called_by_grad_scaler():
                raise RuntimeError(
                    "GradScaler cannot unscale the gradients of a closure. Call backward() "
                    "yourself and then scaler.step(sampler), with no closure. Use screening="
                    '"current", the default.'
                )
            self._closure_is_checked = True
        if holds_out:
            params = list(chain.store.names)
            with holdout.two_passes(closure, params, self.zero_grad) as (loss, second_pass):
                self._advance(second_pass)
            return loss
        with torch.enable_grad():
            loss = None if closure is None else closure()
        self._advance(None)
        return loss

    def _advance(self, second_pass: Callable[[], None] | None) -> None:
        """Read the groups once, and hand their values down to the chain."""
        chain, members = self._chain, members_of(self.param_groups)
        if chain.step(members, second_pass):
            note_step(self.param_groups, chain.learned_precisions(members))
            chain.report()

    def mask(self, parameter: Tensor) -> Tensor:
        """Return a bool tensor shaped like `parameter`, true where a weight is active."""
        return chain_of(self).store.mask(parameter)

    def density(self) -> float:
        """Return the share of the sampler's parameters that is active, or of its units' cost."""
        return chain_of(self).density()

    def summary(self, model: nn.Module | None = None) -> str:
        """Return a table of each tensor's active weights, under the names that `model` gives.

        With `units` it is a table of those, and says which layers are left whole.
        """
        chain = chain_of(self)
        if chain.switches is not None:
            return chain.switches.structure.table(chain.switches.on)
        named = () if model is None else model.named_parameters()
        names: dict[Tensor, str] = {parameter: name for name, parameter in named}
        counts = chain.store.counts()
        rows = [(names.get(p, own), counts[p], p.numel()) for p, own in chain.store.names.items()]
        rows.append(("total", sum(counts.values()), chain.total))
        width = max(len(name) for name, _, _ in [*rows, ("tensor", 0, 0)])
        lines = [f"{'tensor':<{width}} {'active':>11} {'size':>13} {'density':>8}"]
        lines += [
            f"{name:<{width}} {active:>11,} {size:>13,} {active / max(size, 1):>8.2%}"
            for name, active, size in rows
        ]
        return "\n".join(lines)

    def use_sparse_kernels(self, model: nn.Module) -> SparseKernels:
        """Make the model's `nn.Linear` layers compute on active and screened weights only.

        The chain stays the same, to rounding. A layer stays dense while that is faster. Call
        `remove()` on the result to undo this, or use it in a `with` block.
        """
        return SparseKernels(model, chain_of(self).store.is_sparse, self._patterns)

    def _patterns(
        self, parameter: Tensor, is_faster: Callable[[int, int], bool]
    ) -> tuple[Tensor, Tensor] | None:
        return chain_of(self).patterns(members_of(self.param_groups), parameter, is_faster)

    def state_dict(self) -> dict[str, Any]:
        """Return all that the chain needs to go on bit for bit; it loads with `weights_only`."""
        self._chain.require_whole_step()
        for hook in self._optimizer_state_dict_pre_hooks.values():
            hook(self)
        shaped = self.steps == 0 or is_distributed()
        saved = checkpoint.write(chain_of(self), self.param_groups, shaped)
        for edit in self._optimizer_state_dict_post_hooks.values():
            saved = edit(self, saved) or saved
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from `state_dict`, settings included. A bad one is refused, with no change."""
        # torch's own method would cast masks and indices to each parameter's dtype.
        self._chain.require_whole_step()
        saved = dict(state_dict)
        for edit in self._optimizer_load_state_dict_pre_hooks.values():
            saved = edit(self, saved) or saved
        chain = checkpoint.read(saved, self.param_groups, chain_of(self))
        self.param_groups = [
            {key: own[key] for key in ("param_names",) if key in own}
            | copy.deepcopy(stored)
            | {"params": own["params"]}
            for own, stored in zip(self.param_groups, checkpoint.groups_in(saved), strict=True)
        ]
        self._chain = chain
        start.take_parameters(chain, self.param_groups)
        for hook in self._optimizer_load_state_dict_post_hooks.values():
            hook(self)

    def __getstate__(self) -> dict[str, Any]:
        header = checkpoint.header(self._chain, self.param_groups)
        units = self._chain.switches and self._chain.switches.units
        return {**super().__getstate__(), "sampler": header, "units": units}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        entries, header = state.pop("state"), state.pop("sampler", None)
        units = state.pop("units", None)
        super().__setstate__(state)
        if header is not None:
            self._chain, self._started = checkpoint.chain_from(header, units), True
            self.state = entries
            start.take_parameters(self._chain, self.param_groups)


def chain_of(sampler: SparseSGLD) -> Chain:
    """Return a sampler's chain, once that has followed any changes to its groups and its state."""
    start.follow(sampler._chain, sampler.param_groups)
    return sampler._chain


def sampler_inside(optimizer: Any) -> SparseSGLD:
    """Return the sampler inside the wrappers of Lightning and accelerate."""
    inner = optimizer
    while (wrapped := getattr(inner, "optimizer", None)) is not None:
        inner = wrapped
    if not isinstance(inner, SparseSGLD):
        raise TypeError(f"the optimizer must be a SparseSGLD, got {type(inner).__name__}")
    return inner
