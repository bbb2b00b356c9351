"""`SparseSGLD`: the sampler as a `torch.optim.Optimizer`."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, Literal, Never, Self, cast

import torch
from torch import Tensor, nn

from sparse_sgld._chain.chain import Chain
from sparse_sgld._checks import check_choice, check_integer, check_number
from sparse_sgld._migrations import sampler as migrations
from sparse_sgld._plan.plan import EndlessPlan, Fall
from sparse_sgld._shards import is_distributed, world_size
from sparse_sgld._spec import options as keywords
from sparse_sgld._spec import tensors
from sparse_sgld._spec.groups import LEARN, centered_in, learned_precisions, parameters_of
from sparse_sgld._spec.operations import costs_of
from sparse_sgld._spec.params import (
    Params,
    center_all_but,
    flags_by_group,
    groups_of,
    model_of,
    with_likelihood,
)
from sparse_sgld._spec.recipe import RECIPE
from sparse_sgld._spec.settings import Settings
from sparse_sgld.likelihoods import Likelihood
from sparse_sgld.pruning import Units
from sparse_sgld.sparse.training import SparseKernels

from . import checkpoint, distributed, header, holdout, inspection, reports, workarounds
from .run import Run
from .symptoms import Symptoms


class SparseSGLD(torch.optim.Optimizer):
    """Samples a spike-and-slab posterior, in a training loop written for SGD.

    This is Algorithm 3 of Atchadé and Wang (2021), arXiv:2108.06446. A step moves the active
    weights by Langevin dynamics, then screens a few weights of each tensor and switches them on
    or off. Between steps the parameters are the current sample: inactive weights are exact zeros.
    The loss must be the **mean** negative log-likelihood of a batch.

    Give it `total_steps`, and it plans the run by itself: the settings that are left out are then
    the recommended ones, and a `Posterior` collects its samples unasked. Without `total_steps` they
    are the paper's: `temperature=1`, `u=1.5` and `slab_precision=1`.

    Args:
        params: The model, or its parameters, named parameters or groups. A group may set the
            keywords of `torch.optim`, `precondition`, `temperature`, `screen`, the precisions,
            `prior_center` and `pretrained`. Its `sparse` says whether its tensors are screened;
            unset, those of two or more dimensions are.
        lr: The step size, as for SGD (nγ in the paper), or as for Adam with `betas` or
            `precondition`.
        num_data: The size of the training set (n).
        model: The module that `params` belong to, if they are not that module itself. Each
            tensor's role is then read from its layer, and not guessed from its shape.
        likelihood: The loss, which says what kind of data this is. Its parameters join the last
            group, and a `Posterior` takes it from the sampler.
        total_steps: The number of times that the loop calls `step`.
        cycles: How many sparse networks the run trains, one after the other. None is as many as
            fit, or one if the script sets `lr` itself. With several, the script's highest `lr`
            gives the size of the steps, and each cycle lets them decay by itself.
        weight_decay: As in `torch.optim`. Unless decoupled it is `slab_precision / num_data`.
        decoupled_weight_decay: True in place of `AdamW`.
        nesterov: As for SGD.
        betas: As for Adam. They set `momentum` and `precondition`.
        eps: As for Adam. From temperature 0.1 it is at least 10⁻⁴, which bounds the noise.
        momentum: β. Above 0 the kernel is SGHMC.
        precondition: Scale each weight's step by its gradient's root mean square. With `density`,
            weights where that is small also give way sooner.
        temperature: Scales the variance of the Langevin noise. 1 is the posterior; 0 is SGD.
        u: The prior on the switches is p^(−u·active). Unused when `density` is given.
        slab_precision: The prior precision of an active weight (ρ₁). With "learn", each tensor's
            is sampled too, and a group's last draws are its "learned_precision".
        spike_precision: The precision of an inactive weight's proposal (ρ₀); `num_data` if None.
        density: A budget in place of `u`: the share of all of `params` that stays active. With
            `total_steps` it is a share of those that are not frozen, and 0.1 unless `u` is given.
        cost: With "macs", `density` is a share of the model's multiply-adds, and not of its
            weights. Tensors that cost none, such as embeddings and biases, then stay dense.
        example: A batch of the model's inputs, on which `cost="macs"` counts them.
        density_steps: The steps over which the budget falls to `density`, from 1 or from the share
            that is "nonzero"; 1,000 if None. With 0, each sparse tensor is cut to its share at
            once, by magnitude. Not with `total_steps`.
        screen: Weights screened per step in each tensor (J): a fraction, or as an int a count.
        screening: "current" scores with the gradient at hand. "holdout" is the paper's rule: it
            takes a second gradient with the screened weights at zero, and needs `step(closure)`.
        boost: Include the paper's squared term in the score.
        init: Start with all weights active ("full"), none ("empty") or the "nonzero" ones.
        seed: Seeds the sampler's own random numbers. None takes a seed from torch's global
            generator, and under `torch.distributed` makes all ranks follow rank 0.
        units: Switch these whole units, and no single weights. `density` is then a share of their
            cost, and `shrink` makes the model that much smaller.
        prior_center: With "initial", the spike and the slab are centered on the weights as they are
            at the first step, and an inactive weight keeps that value. `density` is then the share
            that may change, and decay pulls towards that value. See `finetune`.
        pretrained: Whether the tensors came trained, for the recommended settings and for restarts.
            None guesses it from their values.
        dampening: Like `maximize`, `amsgrad`, `capturable` and `differentiable`, it is accepted
            only at its default.
        foreach: Like `fused`, it has no effect: the step is always fused.
        **others: The options of other optimizers, such as `rho`, are refused with a remedy.

    Examples:
        >>> model = torch.nn.Linear(20, 2)
        >>> optimizer = SparseSGLD(model, 0.1, 500, density=0.5, total_steps=9)
        >>> for _ in range(9):
        ...     optimizer.zero_grad()
        ...     model(torch.randn(50, 20)).square().mean().backward()
        ...     optimizer.step()
        >>> optimizer.density()
        0.5
    """

    _closure_is_checked = False

    def __init__(
        self,
        params: Params,
        lr: float,
        num_data: int,
        *,
        model: nn.Module | None = None,
        likelihood: Likelihood | None = None,
        total_steps: int | None = None,
        cycles: int | None = None,
        weight_decay: float | None = None,
        decoupled_weight_decay: bool | None = None,
        nesterov: bool = False,
        betas: tuple[float, float] | None = None,
        eps: float | None = None,
        momentum: float = 0.0,
        precondition: bool = False,
        temperature: float | None = None,
        u: float | None = None,
        slab_precision: float | Literal["learn"] | None = None,
        spike_precision: float | None = None,
        density: float | None = None,
        cost: Literal["weights", "macs"] = "weights",
        example: Any = None,
        density_steps: int | None = None,
        screen: float = 0.02,
        screening: Literal["current", "holdout"] = "current",
        boost: bool = True,
        init: Literal["full", "empty", "nonzero"] = "full",
        seed: int | None = None,
        units: Units | None = None,
        prior_center: Literal["zero", "initial"] = "zero",
        pretrained: bool | None = None,
        dampening: float = 0.0,
        maximize: bool = False,
        amsgrad: bool = False,
        capturable: bool = False,
        differentiable: bool = False,
        foreach: bool | None = None,
        fused: bool | None = None,
        **others: Never,
    ) -> None:
        keywords.refuse_unknown(others)
        model, params = model_of(params, model), with_likelihood(params, likelihood)
        is_planned = total_steps is not None
        if cycles is not None and not is_planned:
            raise ValueError("cycles needs total_steps, the number of steps that the loop takes")
        if density_steps is not None and is_planned:
            raise ValueError("with total_steps the sampler plans the fall: leave density_steps out")
        u, is_open = (1.5, density is None and units is None) if u is None else (u, False)
        fall = check_integer("density_steps", 1000 if density_steps is None else density_steps, 0)
        settings = Settings(num_data, u, density, screening, boost, init)
        given = {
            "lr": lr, "momentum": momentum, "betas": betas, "eps": eps,
            "weight_decay": weight_decay, "decoupled_weight_decay": decoupled_weight_decay,
            "precondition": precondition, "temperature": temperature, "screen": screen,
            "slab_precision": slab_precision, "spike_precision": spike_precision, "sparse": None,
            "nesterov": nesterov or None, "dampening": dampening, "maximize": maximize,
            "amsgrad": amsgrad, "capturable": capturable, "differentiable": differentiable,
            "prior_center": None if prior_center == "zero" else prior_center,
            "pretrained": pretrained,
        }  # fmt: skip
        chosen = torch.randint(2**62, (), device="cpu").item() if seed is None else seed
        if not isinstance(units, Units | None):
            raise TypeError(f"units must be Units(model, example), got {type(units).__name__}")
        chain = Chain(settings, check_integer("seed", chosen, 0), not is_planned, units)
        check_choice("cost", cost, ("weights", "macs"))
        if cost == "macs":
            if units is not None or (density is None and not (is_planned and is_open)):
                raise ValueError(
                    'cost="macs" needs a density of single weights. Units have a cost of their own.'
                )
            chain.store.costs = costs_of(model, example)
        elif example is not None:
            raise ValueError('example is only for cost="macs": add that, or leave example out')
        run = self._run = Run(chain, EndlessPlan(Fall(0, fall)), is_seed_shared=seed is None)
        run.likelihood, run.of_model = likelihood, tensors.read(model, likelihood)
        self._symptoms = Symptoms()
        # The budget concerns all groups, so none is started until all are known.
        self._started = False
        super().__init__(params, keywords.merged({}, given))
        groups = self.param_groups
        if model is not None and set(model.parameters()).isdisjoint(parameters_of(groups)):
            raise ValueError("params holds none of this model's parameters: pass their own model")
        keywords.warn_of_mistakes(groups)
        if cost == "macs" and centered_in(groups):
            raise ValueError(
                'a fine-tuned model stays dense, whatever changes: leave cost="macs" out'
            )
        if is_planned and is_open:
            is_dense = all(group["sparse"] is False for group in groups)
            settings.density = 1.0 if is_dense else RECIPE.density
        run.join(self.defaults, groups, len(groups))
        if total_steps is not None:
            run.plan = run.fitting_plan(total_steps, cycles)
        self._started = True

    @classmethod
    def auto(
        cls,
        params: Params = (),
        num_data: int | None = None,
        density: float | None = None,
        *,
        pretrained: bool | Iterable[Tensor] | None = None,
        **overrides: Any,
    ) -> Self:
        """Return a sampler with the settings that we recommend, step sizes included.

        Each tensor gets a step size, a prior and a claim on the budget that suit its shape, its
        scale and whether it has been trained. A group's `lr` is the largest of its tensors', and
        scales them all. With `likelihood=likelihoods.Gaussian()` the chain runs
        at temperature 1 and learns its prior. Otherwise it is cold, which classifies better, until
        a small perceptron is found to have memorised its rows.

        Args:
            params: The model, or its parameters, named parameters or groups, whose options hold.
            num_data: The size of the training set.
            density: The share of `params` that stays active, up to 1.
            pretrained: The tensors that came trained, or True or False for all. A group may say it
                too. None guesses, and `summary` shows the guess.
            **overrides: Any other arguments of `SparseSGLD`. Give `total_steps`, or run it under a
                `SamplingSchedule`.

        Returns:
            A sampler with the groups that it was given.

        Examples:
            >>> model = torch.nn.Linear(20, 2)
            >>> sampler = SparseSGLD.auto(model, 500, density=0.5, total_steps=400)
            >>> len(sampler.param_groups)
            1
        """
        if isinstance(params, tuple) and not (params or num_data or density or overrides):
            return cast(Self, _factory_for_trainer(cls.auto))
        num_data = check_integer("num_data", num_data, 1)
        density = check_number("density", density, "(0, 1]")
        groups = _groups_for(params, overrides)
        if isinstance(pretrained, Iterable):
            flags = flags_by_group("pretrained", pretrained, groups)
            groups = [{"pretrained": own} | group for group, own in zip(groups, flags, strict=True)]
        else:
            overrides["pretrained"] = pretrained
        for group in groups:
            group["lr_scale"] = 1.0 if "lr" in group or "lr" in overrides else None
        usual: dict[str, Any] = {"lr": 0.01, "precondition": True}
        if overrides.get("betas") is None:
            usual["momentum"] = RECIPE.momentum
        return cls(groups, num_data=num_data, density=density, **usual | overrides)

    @classmethod
    def finetune(
        cls,
        params: Params = (),
        num_data: int | None = None,
        density: float | None = None,
        *,
        new: Iterable[Tensor] = (),
        **overrides: Any,
    ) -> Self:
        """Return a sampler that fine-tunes a pretrained model by changing few of its weights.

        It is `auto` with `prior_center="initial"`. The other weights keep their values bit for bit,
        and neither the sampler nor a `Posterior` holds a copy of them.

        Args:
            params: The model, or its parameters, named parameters or groups, whose options hold.
            num_data: The size of the training set.
            density: The share of `params` that may change, the `new` ones included.
            new: Those among `params` to train from scratch, and densely, such as a head.
            **overrides: Any other arguments of `SparseSGLD`. Give `total_steps`.

        Returns:
            A sampler with the groups that it was given.

        Examples:
            >>> model = torch.nn.Sequential(torch.nn.Linear(100, 50), torch.nn.Linear(50, 2))
            >>> head, before = model[1].parameters(), model[0].weight.clone()
            >>> optimizer = SparseSGLD.finetune(model, 9, 0.1, new=head, total_steps=9)
            >>> model(torch.randn(9, 100)).square().mean().backward()
            >>> optimizer.step()
            >>> bool((model[0].weight != before).float().mean() < 0.1)
            True
        """
        if isinstance(params, tuple) and not (params or num_data or density or overrides):
            return cast(Self, _factory_for_trainer(cls.finetune))
        groups = _groups_for(params, overrides)
        center_all_but(new, groups, center := overrides.pop("prior_center", "initial"))
        options: dict[str, Any] = {"screen": RECIPE.finetuning_screen} | overrides
        sampler = cls.auto(groups, num_data, density, **options)
        sampler.defaults["prior_center"] = center  # for layers that are added later
        return sampler

    def _followed(self) -> Run:
        """Return the run, once it has followed any changes that a script made to the groups."""
        self._run.follow(self.param_groups)
        return self._run

    @property
    def state(self) -> defaultdict[Tensor, Any]:
        """Each parameter's state. Steps keep it packed, so reading this costs O(parameters)."""
        self._run.chain.require_whole_step()
        return self._followed().chain.store.unpack()

    @state.setter
    def state(self, entries: dict[Tensor, Any]) -> None:
        entries = dict(entries)  # which may be the store's own
        self._run.chain.store.unpack().clear()
        self._run.chain.store.enter(entries)

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._run.chain.steps

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. They start as `init` says, cut to their share of a fallen budget."""
        options = keywords.merged(self.defaults, param_group)
        keywords.warn_of_other_optimizers(param_group)
        if self._started:
            self._followed()
        params = param_group["params"]
        if not isinstance(params, Tensor | set):
            # Tied weights are one parameter, under whichever name comes first.
            unique: dict[int, Any] = {}
            for item in params:
                unique.setdefault(id(item[1] if isinstance(item, tuple) else item), item)
            params = list(unique.values())
        param_group.update(options, params=params)
        super().add_param_group(param_group)
        for name in keywords.OPTIONAL.keys() - options.keys():  # torch has put in the defaults
            param_group.pop(name, None)
        # A checkpoint that is loaded in place needs its keys to be there from the start.
        if options["slab_precision"] == LEARN:
            param_group["learned_precision"] = learned_precisions(param_group)
        if self._started:
            try:
                self._run.join(self.defaults, self.param_groups, 1)
            except ValueError:
                self.param_groups.pop()
                raise

    @torch._disable_dynamo  # the kernels write through addresses, which a graph cannot see
    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the closure's loss if there is a closure.

        A closure computes the loss of one batch and calls `backward()`. Holdout screening runs
        it twice, and leaves no gradient behind.

        Args:
            closure: Needed only for holdout screening.

        Returns:
            The closure's loss, or None.

        Raises:
            FloatingPointError: If a gradient that the step uses is not finite. Nothing has then
                changed. Off the CPU the step is skipped, and the error comes within 100 steps,
                or with the next sample or `density()`.
        """
        if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
            raise RuntimeError(
                "a step cannot be captured in a CUDA graph, whose replays would repeat its random "
                "numbers and its budget. Capture the forward and backward passes alone."
            )
        run = self._followed()
        if run.chain.steps == 0:
            # Since the sampler was built, weights may have been loaded or shared between ranks.
            run.follow_loaded_weights()
            if world_size() > 1:
                distributed.agree(run)
            run.begin()
        if closure is not None and not self._closure_is_checked:
            if workarounds.is_called_by_grad_scaler():
                raise RuntimeError(
                    "GradScaler cannot unscale the gradients of a closure. Call backward() "
                    "yourself and then scaler.step(sampler), with no closure. Use screening="
                    '"current", the default.'
                )
            self._closure_is_checked = True
        if run.chain.settings.screening == "holdout":
            params = list(run.chain.store.names)
            with holdout.two_passes(closure, params, self.zero_grad) as (loss, second_pass):
                self._advance(second_pass)
            return loss
        with torch.enable_grad():
            loss = None if closure is None else closure()
        self._advance(None)
        return loss

    def _advance(self, second_pass: Callable[[], None] | None) -> None:
        if (run := self._run).advance(second_pass):
            self._symptoms.note(run)
            reports.note_position(run)
            run.chain.report(run.fall)

    def mask(self, parameter: Tensor) -> Tensor:
        """Return a bool tensor shaped like `parameter`, true where a weight is active.

        Args:
            parameter: One of the sampler's.

        Returns:
            A new tensor, sharded as the parameter is.
        """
        return self._followed().chain.store.mask(parameter)

    def mask_copy(self, copy: nn.Module, model: nn.Module) -> nn.Module:
        """Switch off the weights of an EMA or SWA copy that are inactive in the model.

        Such a copy remembers weights that were switched off, so call this before it is evaluated
        or saved. It must average within one cycle: use `cycles=1`.

        Args:
            copy: A deep copy of `model`, or an `AveragedModel` of it.
            model: The model that this sampler moves.

        Returns:
            The copy, changed in place.
        """
        inspection.mask_copy(self._followed(), copy, model)
        return copy

    def density(self) -> float:
        """Return the share of the sampler's parameters that is active, or of their cost."""
        run = self._followed()
        run.chain.report()
        has_ended = run.cycles is not None and self.steps >= run.cycles.total_steps
        if has_ended and (message := reports.overwritten(run)):
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return run.chain.switcher.density()

    def summary(self, model: nn.Module | None = None) -> str:
        """Return a table of each tensor's active weights, under the names that `model` gives.

        It ends with what the sampler has assumed of them. With `units` it is a table of those,
        and says which layers are left whole.

        Args:
            model: The model, if the sampler was not given names.

        Returns:
            The table, as text.
        """
        return inspection.table(self._followed(), model)

    def use_sparse_kernels(self, model: nn.Module) -> SparseKernels:
        """Make the model's linear layers compute on active and screened weights only.

        The chain stays the same, to rounding. A layer stays dense while that is faster. Call
        `remove()` on the result to undo this, or use it in a `with` block.

        Args:
            model: The model that this sampler moves, on the CPU.

        Returns:
            A handle with `remove()`.
        """
        if (chain := self._followed().chain).is_finetuning:
            raise ValueError(
                'under prior_center="initial" the change is sparse, but not the model: leave '
                "use_sparse_kernels out"
            )
        return SparseKernels(model, chain.store.is_sparse, self._patterns)

    def _patterns(
        self, parameter: Tensor, is_faster: Callable[[int, int], bool]
    ) -> tuple[Tensor, Tensor] | None:
        members = self._followed().members()
        return self._run.chain.patterns(self._run.fall, members, parameter, is_faster)

    def state_dict(self) -> dict[str, Any]:
        """Return all that the chain needs to go on bit for bit; it loads with `weights_only`."""
        self._run.chain.require_whole_step()
        for hook in self._optimizer_state_dict_pre_hooks.values():
            hook(self)
        shaped = self.steps == 0 or is_distributed()
        saved = checkpoint.write(self._followed(), shaped)
        for edit in self._optimizer_state_dict_post_hooks.values():
            saved = edit(self, saved) or saved
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from `state_dict`, settings included. A bad one is refused, with no change."""
        # torch's own method would cast masks and indices to each parameter's dtype.
        self._run.chain.require_whole_step()
        saved = dict(state_dict)
        for edit in self._optimizer_load_state_dict_pre_hooks.values():
            saved = edit(self, saved) or saved
        self._run, self._symptoms = checkpoint.read(saved, self._followed()), Symptoms()
        self.param_groups = self._run.groups
        for hook in self._optimizer_load_state_dict_post_hooks.values():
            hook(self)

    def __getstate__(self) -> dict[str, Any]:
        run = self._followed()
        return {
            **super().__getstate__(),
            "param_groups": header.stored_groups(run),
            "sampler": header.header(run),
            "units": run.chain.units and run.chain.units.units,
            "likelihood": run.likelihood,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        entries, head = state.pop("state"), state.pop("sampler", None)
        units, likelihood = state.pop("units", None), state.pop("likelihood", None)
        super().__setstate__(state)
        if head is not None:
            head, groups = migrations.upgraded(head, self.param_groups)
            self._run = header.restored(head, groups, dict(entries), units, {})
            self._run.likelihood, self.param_groups = likelihood, self._run.groups
            self._symptoms, self._started = Symptoms(), True


def show_model(sampler: SparseSGLD, model: nn.Module) -> None:
    """Let a sampler that has not begun read its tensors' roles, if it had to guess them."""
    sampler._run.read_model(model)


def _groups_for(params: Params, overrides: dict[str, Any]) -> list[dict[str, Any]]:
    """Return groups with all the tensors, and keep among the `overrides` a model that was given."""
    if (model := model_of(params, overrides.get("model"))) is not None:
        overrides["model"] = model
    return groups_of(with_likelihood(params, overrides.get("likelihood")))


def _factory_for_trainer(build: Callable[..., Any]) -> Callable[..., Any]:
    """Hugging Face's `Trainer` takes anything but a class for a factory.

    It calls that with no arguments, and then calls the result with the model and the keywords.
    """
    return lambda model, **given: build(model.named_parameters(), **{"model": model} | given)


def innermost(optimizer: Any) -> Any:
    """Return the optimizer inside the wrappers of Lightning and accelerate."""
    while (wrapped := getattr(optimizer, "optimizer", None)) is not None:
        optimizer = wrapped
    return optimizer


def sampler_inside(optimizer: Any) -> SparseSGLD:
    if not isinstance(inner := innermost(optimizer), SparseSGLD):
        raise TypeError(f"the optimizer must be a SparseSGLD, got {type(inner).__name__}")
    return inner
