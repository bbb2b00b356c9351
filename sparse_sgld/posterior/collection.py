"""At which steps a sample is kept."""

from dataclasses import dataclass

from sparse_sgld._checks import check_integer


@dataclass
class Collection:
    """Burn-in, thinning, cycles and the cap; `Posterior` documents them."""

    burn_in: int
    thin: int
    cycle_steps: int | None
    per_cycle: int
    max_samples: int | None
    # Of the steps that were due, `due` have passed and every `stride`-th is kept.
    due: int = 0
    stride: int = 1
    last_step: int = 0

    def __post_init__(self) -> None:
        for name in ("burn_in", "due", "last_step"):
            setattr(self, name, check_integer(name, getattr(self, name), 0))
        for name in ("thin", "per_cycle", "stride"):
            setattr(self, name, check_integer(name, getattr(self, name), 1))
        if self.max_samples is not None:
            self.max_samples = check_integer("max_samples", self.max_samples, 1)
        if self.cycle_steps is not None:
            least = (self.per_cycle - 1) * self.thin + 1
            self.cycle_steps = check_integer("cycle_steps", self.cycle_steps, least)
        elif self.per_cycle != 1:
            raise ValueError("per_cycle needs cycle_steps")

    def wants(self, step: int, is_due: bool | None) -> bool:
        """Say whether to keep the sample of `step`, just once. A schedule says if it `is_due`."""
        if step <= self.burn_in or step == self.last_step:
            return False
        if is_due is None and self.cycle_steps is None:
            is_due = (step - self.burn_in) % self.thin == 0
        elif is_due is None and self.cycle_steps is not None:
            to_go = -step % self.cycle_steps
            is_due = to_go % self.thin == 0 and to_go < self.per_cycle * self.thin
        if not is_due:
            return False
        self.last_step = step
        self.due += 1
        return self.due % self.stride == 0

    def has_room(self, step: int, held: int) -> bool:
        """Say whether to keep, just once, a sample that stands in for the next one that is due."""
        is_new = step > max(self.burn_in, self.last_step)
        if not is_new or (self.max_samples is not None and held >= self.max_samples):
            return False
        self.last_step = step
        return True
