"""Choosing a run's plan: how many cycles fit into its steps, and how each is divided."""

import math
import warnings
from dataclasses import dataclass, replace

from sparse_sgld._spec.recipe import RECIPE

from .plan import LrSource, Plan


@dataclass(frozen=True)
class Workload:
    """All that a plan depends on, beside its number of steps."""

    num_data: int
    weights: int
    density: float | None
    is_finetuning: bool
    has_units: bool
    is_pretrained: bool
    has_recommended_lrs: bool  # for all tensors
    script_slowness: float | None  # see `Rates.slowness`; None unless a plan follows a script's lr

    def cycle_steps(self, warm: bool = False, labels: float = 1) -> float:
        """Return the steps that a cycle needs, if each row has so many `labels`.

        A shorter cycle costs more than its sample adds.
        """
        if self.is_finetuning:  # no budget has to fall, and a restart keeps most of the change
            return RECIPE.finetuning_cycle
        least = RECIPE.shortest_warm_cycle if warm else RECIPE.shortest_cold_cycle
        steps = max(self._steps_to_learn * labels**RECIPE.learning_power, least)
        return self._model_slowness * steps * (self.script_slowness or 1.0)

    @property
    def _steps_to_learn(self) -> float:
        return RECIPE.learning_steps * self.num_data**RECIPE.learning_power

    @property
    def _model_slowness(self) -> float:
        return max(math.sqrt(self.weights / RECIPE.large_model), 1)

    def plan(self, total_steps: int, count: int | None, warm: bool) -> Plan:
        """Return a plan with `count` cycles, or with as many as fit."""
        plan = Plan(total_steps, 1, warm, is_count_given=count is not None)
        plan = replace(plan, count=self.fitting_count(plan) if count is None else count)
        if plan.is_count_given:
            self._warn_if_too_short(plan)
        return self.divided(plan)

    def fitting_count(self, plan: Plan) -> int:
        fitting = plan.total_steps / self.cycle_steps(plan.warm)
        if self.is_finetuning:
            return int(min(max(fitting, 1), RECIPE.most_finetuning_cycles))
        # A cold chain's samples differ only between cycles, so the first few may be shorter.
        if self.script_slowness is not None:  # a script's lr was chosen to converge once
            fitting = max(fitting / RECIPE.lengthening, min(fitting, RECIPE.few_script_cycles))
        elif not plan.warm:
            fitting = max(fitting, min(RECIPE.shortening * fitting, RECIPE.few_cycles))
        return int(min(max(fitting, 1), RECIPE.most_cycles))

    def _warn_if_too_short(self, plan: Plan) -> None:
        needed, length = self.cycle_steps(), plan.total_steps // plan.count
        if plan.count > 1 and length < RECIPE.too_short * needed and not self.is_finetuning:
            warnings.warn(
                f"cycles={plan.count} leaves {length:,} steps for each, and every cycle has to "
                f"learn the data anew, which takes about {round(needed):,} steps here. All of the "
                f"networks may be poor. Use cycles={self.fitting_count(plan)}, or raise "
                f"total_steps to {round(plan.count * needed):,}.",
                RuntimeWarning,
                stacklevel=5,
            )

    def divided(self, plan: Plan) -> Plan:
        """Divide the cycles' steps as the model and the data need."""
        if self.is_finetuning:
            return replace(plan, first_cycle_extra=self._first_cycle_extra(plan))
        length, cold, warm = plan.total_steps / plan.count, RECIPE.fall, RECIPE.fall
        # How fast a network learns is known only for the recommended step sizes and single weights.
        is_known = self.has_recommended_lrs and plan.lr_source is not LrSource.SCRIPT
        if is_known and not self.has_units:
            # A thinned network soon settles. More steps are better spent while it has more weights.
            cold = min(max(1 - RECIPE.settling_steps / length, RECIPE.fall), RECIPE.slowest_fall)
            # A warm chain is cold while it falls, and would overfit. Its prior needs the rest.
            needed = self._model_slowness * self._steps_to_learn
            warm = min(max(needed / length, RECIPE.quickest_fall), RECIPE.fall)
        return replace(plan, cold_fall=cold, warm_fall=warm, warm_samples=self._warm_samples(plan))

    def _warm_samples(self, plan: Plan) -> int:
        """Tails need many samples, so keep more if they have the time to differ, and are small."""
        active = max((self.density or 1) * self.weights, 1)
        wanted = min(plan.total_steps / RECIPE.steps_per_sample, RECIPE.cheap_to_keep / active)
        return int(min(max(wanted, RECIPE.few_samples), RECIPE.most_samples))

    def _first_cycle_extra(self, plan: Plan) -> int:
        """Fine-tuning's first cycle gets the steps to learn in: an early restart costs accuracy."""
        share = min(self._steps_to_learn / plan.total_steps, RECIPE.most_in_first)
        extra = round((plan.count - 1) * share / (1 - share)) - 1
        most = plan.total_steps // RECIPE.shortest_later_cycle - plan.count
        return max(min(extra, most), RECIPE.least_extra)

    def delayed(self, plan: Plan) -> Plan:
        """Let the budget hold before it falls, if a script has one cycle to learn from scratch."""
        if self.has_recommended_lrs:
            return plan
        return replace(plan, delay=RECIPE.fall_delay * (plan.count == 1 and not self.is_pretrained))

    def obeying(self, plan: Plan, step: int) -> Plan:
        """Hand `lr` to the script at a step. Unless `cycles` was given, no restart follows."""
        plan = replace(plan, lr_source=LrSource.SCRIPT)
        if not plan.is_count_given and plan.cycle(step) != plan.cycle(plan.total_steps):
            plan = self.delayed(replace(plan, count=1, start=step))
        return self.divided(plan)
