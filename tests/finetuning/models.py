import torch
import torch.nn.functional as F
from torch import nn

from sparse_sgld import Posterior, SparseSGLD

TOKENS = torch.randint(1, 30, (24, 6), generator=torch.Generator().manual_seed(0))
LABELS = TOKENS[:, 0] % 3


class Mixed(nn.Module):
    """An embedding, a convolution, a normalisation, a tied linear layer and a head."""

    def __init__(self, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.embedding, self.conv = nn.Embedding(40, 16, padding_idx=0), nn.Conv2d(16, 16, (3, 1))
        self.norm, self.tied = nn.BatchNorm1d(16), nn.Linear(16, 40, bias=False)
        self.tied.weight, self.head = self.embedding.weight, nn.Linear(40, 3)
        self.conv.to(memory_format=torch.channels_last)

    def forward(self, tokens):
        x = self.conv(self.embedding(tokens).transpose(1, 2)[..., None])
        return self.head(self.tied(self.norm(x[:, :, 0, 0])).tanh())


def sampler_for(model, **options):
    usual = {"density": 0.25, "new": model.head.parameters(), "total_steps": 20, "cycles": 2}
    return SparseSGLD.finetune(model.named_parameters(), 24, **{"seed": 1, **usual, **options})


def train(model, sampler, steps):
    device = model.head.weight.device
    for _ in range(steps):
        model.zero_grad()
        F.cross_entropy(model(TOKENS.to(device)), LABELS.to(device)).backward()
        sampler.step()


def finetuned(model=None, steps=20, **options):
    model = model or Mixed()
    sampler = sampler_for(model, **options)
    posterior = Posterior(model, sampler)
    train(model, sampler, steps)
    return model, sampler, posterior
