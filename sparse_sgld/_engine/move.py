"""One step of one pack, worked out in full before anything is changed."""

import math
from collections import defaultdict

import torch
from torch import Tensor

from . import langevin, screening
from .draws import Draws
from .packs import BLOCK, Fields, Pack, Screened
from .settings import Settings


class Move:
    """The Langevin update of a pack, and the screened weights that await a decision."""

    def __init__(
        self, pack: Pack, screened: Screened | None, draws: Draws, settings: Settings
    ) -> None:
        self.pack, self.screened, self._settings = pack, screened, settings
        gradients = pack.gradients()
        self.moving = [gradient is not None for gradient in gradients]
        self.before = pack.weights()
        gradient = pack.read(gradients)
        if screened is not None and settings.screening == "current":
            self.gradient = pack.screened_gradient(screened, gradient)
        self.fields = self._langevin_in_blocks(gradient, draws)
        self.theta = gradient  # whose memory now holds the new weights
        if not all(self.moving):
            self._only_where(pack.active_slots(self.moving))
        if screened is None:
            return
        count = len(screened.positions)
        self.values = _cast(draws.normal(count), pack.dtype).div_(math.sqrt(self._spike_precision))
        if len(self.theta):
            current = self.theta.index_select(0, screened.slot)
            self.values = current.where(screened.was_active, self.values)
        self._logistic = _cast(draws.logistic(count), pack.dtype)

    @property
    def _spike_precision(self) -> float:
        precision = self.pack.group["spike_precision"]
        return self._settings.num_data if precision is None else precision

    def _langevin_in_blocks(self, gradient: Tensor, draws: Draws) -> Fields:
        old, size = self.pack.fields, len(gradient)
        if size <= BLOCK or not self.pack.host:
            return self._langevin(self.before, gradient, dict(old), draws)
        new: Fields = defaultdict(lambda: torch.empty_like(gradient))
        for block in (slice(first, first + BLOCK) for first in range(0, size, BLOCK)):
            fields = {name: field[block] for name, field in old.items()}
            fields = self._langevin(self.before[block], gradient[block], fields, draws)
            for name, field in fields.items():
                new[name][block] = field
        return dict(new)

    def _langevin(self, theta: Tensor, gradient: Tensor, fields: Fields, draws: Draws) -> Fields:
        """Return the new fields, and overwrite `gradient`, still cached, with the new weights."""
        group, num_data = self.pack.group, self._settings.num_data
        langevin.add_prior(gradient, theta, group["slab_precision"], num_data)
        h = None
        if group["precondition"]:
            if "moment" not in fields:
                fields["moment"] = fields["moment_mass"] = torch.zeros_like(theta)
            moments = langevin.update_moment(fields["moment"], fields["moment_mass"], gradient)
            fields["moment"], fields["moment_mass"] = moments
            h = langevin.preconditioner(*moments, group["momentum"])
        velocity = langevin.next_velocity(
            fields.get("velocity"),
            gradient,
            draws.langevin(len(theta)) if group["temperature"] else None,
            h,
            lr=float(group["lr"]),
            momentum=group["momentum"],
            temperature=group["temperature"],
            num_data=num_data,
        )
        if group["momentum"] or "velocity" in fields:
            fields["velocity"] = velocity
        torch.add(theta, velocity, out=gradient)
        return fields

    def _only_where(self, condition: Tensor) -> None:
        self.theta = self.theta.where(condition, self.before)
        old = self.pack.fields
        self.fields = {
            name: field.where(condition, old.get(name, 0)) for name, field in self.fields.items()
        }

    def hold_out(self) -> None:
        """Put the updated weights into the model, with the screened ones at zero."""
        theta = self.theta
        if self.screened is not None and len(theta):
            # Adding −θ at active slots is safe where the slots of inactive weights repeat.
            removed = self.values.where(self.screened.was_active, 0)
            theta = theta.index_add(0, self.screened.slot, removed, alpha=-1)
        self.pack.write(theta)

    def read_holdout_gradient(self) -> None:
        if self.screened is not None:
            self.gradient = self.pack.screened_gradient(self.screened, None)

    def undo_hold_out(self) -> None:
        self.pack.write(self.before)

    def is_finite(self) -> bool:
        """Say whether all that this move used and produced is finite. For the CPU only."""
        parts = [self.theta]
        if self.screened is not None and hasattr(self, "gradient"):
            parts.append(self.gradient)
        # A sum is the quick test, but finite values can overflow it.
        return all(math.isfinite(part.sum()) or bool(part.isfinite().all()) for part in parts)

    def scores(self) -> Tensor:
        return screening.score(
            self.values,
            self.gradient,
            self._logistic,
            self._relevance(),
            slab_precision=self.pack.group["slab_precision"],
            spike_precision=self._spike_precision,
            num_data=self._settings.num_data,
            boost=self._settings.boost,
        )

    def _relevance(self) -> Tensor | None:
        """Return r where it is used: under a budget, with the preconditioner's moments at hand."""
        pack, screened, settings = self.pack, self.screened, self._settings
        wanted = settings.uses_relevance and settings.density is not None
        if not (wanted and pack.group["precondition"] and len(self.theta)):
            return None
        assert screened is not None
        assert pack.strata is not None
        moment, mass = (
            self.fields[name].index_select(0, screened.slot) for name in ("moment", "moment_mass")
        )
        counts = [n * moving for n, moving in zip(pack.strata.counts, self.moving, strict=True)]
        rms = langevin.root_mean_square(moment, mass)
        return screening.relevance(rms, screened.was_active, screened.owner, counts)

    def threshold(self, num_weights: int) -> float:
        slab_precision = self.pack.group["slab_precision"]
        return screening.threshold(
            self._settings.u, num_weights, slab_precision, self._spike_precision
        )

    def commit(self, keep: Tensor | None, sound: Tensor | None) -> None:
        """Carry the move out. Where `sound` is a false tensor, that changes nothing."""
        if sound is not None:
            sound = sound.to(self.pack.device)
            self._only_where(sound)
        self.pack.fields = self.fields
        if self.screened is None or keep is None:
            self.pack.store(self.theta)
            return
        values = self.values
        if sound is not None and len(self.theta):
            keep = keep.where(sound, self.screened.was_active)
            values = values.where(sound, self.before.index_select(0, self.screened.slot))
        elif sound is not None:
            keep = keep & sound
        self.pack.switch(self.theta, self.screened, keep, values)


def _cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """`tensor.to(dtype)`, without the call's cost when there is nothing to do."""
    return tensor if tensor.dtype == dtype else tensor.to(dtype)
