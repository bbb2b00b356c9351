"""Language models are scored as their own losses score them."""

import pytest
import torch
import transformers
from torch import nn
from torch.testing import assert_close

from sparse_sgld import Posterior, SparseSGLD
from sparse_sgld._calling import inputs

SMALL = {"vocab_size": 16, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 1}
IDS = (torch.arange(12)[:, None] * 5 + torch.arange(6)) % 16
LABELS = IDS.where(torch.arange(6) < 4 + torch.arange(12)[:, None] % 3, -100)
BATCH = {"input_ids": IDS, "labels": LABELS}


def causal():
    return transformers.GPT2LMHeadModel(
        transformers.GPT2Config(n_embd=8, n_layer=1, n_head=2, **SMALL)
    )


def masked():
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    return transformers.BertForMaskedLM(
        transformers.BertConfig(**sizes, intermediate_size=8, **SMALL)
    )


def encoder_decoder():
    sizes = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
    config = transformers.T5Config(**sizes, **SMALL, decoder_start_token_id=0)
    return transformers.T5ForConditionalGeneration(config)


class Wrapped(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = causal()

    def forward(self, **batch):
        return self.inner(**batch)


def one_sample(model):
    sampler = SparseSGLD(
        model, 0.02, 12, betas=(0.9, 0.99), density=1, density_steps=0, temperature=0
    )
    posterior = Posterior(model, sampler, burn_in=9)
    for _ in range(10):
        sampler.zero_grad()
        model(**BATCH).loss.backward()
        sampler.step()
    posterior.collect()
    return posterior


@pytest.mark.parametrize("build", [causal, masked, encoder_decoder, Wrapped])
def test_the_log_likelihood_is_the_models_own_loss(build, monkeypatch):
    monkeypatch.setattr(inputs, "MOST_TOKENS", 30)
    posterior = one_sample(model := build())
    posterior._samples.why_no_moments = "they would soften the logits"
    rows = [{name: x[i : i + 1] for name, x in BATCH.items()} for i in range(12)]
    counts = (LABELS[:, int(build in (causal, Wrapped)) :] != -100).sum(1)
    expected = -torch.stack([model.eval()(**row).loss for row in rows]).detach() * counts
    sizes = []
    model.register_forward_hook(lambda _, __, output: sizes.append(len(output.logits)))
    for given in ([BATCH], [rows], [{"input_ids": IDS}, LABELS]):
        assert_close(posterior.log_likelihood(*given), expected, atol=1e-4, rtol=1e-4)
    assert max(sizes) == 5
    assert posterior.calibrate(BATCH).log_likelihood(BATCH).sum() >= expected.sum()
    assert "12 held-out rows" in posterior.summary(BATCH)


def test_targets_that_the_user_has_shifted_stay_as_they_are():
    posterior = one_sample(causal())
    assert_close(
        posterior.log_likelihood(IDS[:, :-1], LABELS[:, 1:]), posterior.log_likelihood(IDS, LABELS)
    )
