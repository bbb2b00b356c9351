"""Runs that every back end must agree on: odd sizes, strides, 16 bits, and each kind of step."""

import math

import torch
from torch import nn

from sparse_sgld import SparseSGLD

CASES = {
    "a falling budget": {"density": 0.15, "density_steps": 3},
    "a budget that needs trimming": {"density": 0.3, "density_steps": 0, "rests": True},
    "the prior, with holdout": {"u": 0.3, "screening": "holdout", "precondition": False},
    "AdamW's keywords, and Nesterov": {
        "density": 0.5,
        "total_steps": 4,
        "betas": (0.9, 0.9),
        "nesterov": True,
        "weight_decay": 2.0,
        "decoupled_weight_decay": True,
    },
    "no momentum, from nothing": {"density": 0.2, "init": "empty", "momentum": 0.0},
    "centered, under a budget": {"density": 0.2, "prior_center": "initial", "rests": True},
    "centered, with holdout": {"u": 0.3, "prior_center": "initial", "screening": "holdout"},
}


def run(case, steps, device="cpu", rows=3, spoil=None):
    """Return the weights and the state after some steps on gradients that are given."""
    generator, options = torch.Generator().manual_seed(0), dict(CASES[case])
    rests = options.pop("rests", False)

    def randn(shape):
        return torch.randn(shape, generator=generator)

    tensors = [
        randn((rows, 701)),
        randn((7, 3, 3, 2)).contiguous(memory_format=torch.channels_last),
        randn((13, 9)).t().bfloat16(),
        randn((3, 2, 5, 2)).permute(3, 1, 0, 2),  # whose strides need a copy
        randn((5, 11)).half(),
        randn(()),
    ]
    params = [nn.Parameter(tensor.mul(0.2).to(device)) for tensor in tensors]
    centers = [p.detach().clone() * ("prior_center" in options) for p in params]
    usual = {"momentum": 0.9, "precondition": True, "screen": 0.1, "seed": 2}
    groups = [{"params": params[:2]}, {"params": params[2:], "lr": 0.003, "screen": 3}]
    sampler = SparseSGLD(groups, 0.01, 200, **{**usual, **options})

    def closure():
        for number, parameter in enumerate(params):
            # It depends on the zeros, so that holdout's preview shows, but not on any rounding.
            is_off = parameter == centers[number]
            gradient = randn(parameter.shape).to(device) * 0.02 + 0.01 * ~is_off
            resting = rests and sampler.steps % 2 == number % 2
            parameter.grad = None if resting else gradient.to(parameter.dtype)
        if sampler.steps == spoil:
            params[2].grad[1, 1] = math.nan

    for _ in range(steps):
        sampler.step(closure)
    state = sampler.state_dict()["state"]
    for parameter, center, entry in zip(params, centers, state.values(), strict=True):
        mask = sampler.mask(parameter)
        assert torch.equal(parameter[~mask], center[~mask])
        entry["theta"] = parameter.detach()[mask].float() + entry.pop("residual", 0)
        del entry["sparse"]
    return state


def assert_same_chain(first, second):
    torch.testing.assert_close(first, second, rtol=1e-3, atol=2e-5, check_device=False)
