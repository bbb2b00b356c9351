"""An adapter gives the sample's outputs, or is refused."""

import copy

import peft
import pytest
import torch
import torch.nn.functional as F
import transformers
from torch import nn

from sparse_sgld import Posterior, SparseSGLD
from sparse_sgld.integrations.peft import save_adapter
from tests.finetuning.models import TOKENS

X = torch.randn(9, 20, generator=torch.Generator().manual_seed(0))


def tuned_distilbert(folder, frozen):
    torch.manual_seed(0)
    config = transformers.DistilBertConfig(
        vocab_size=30, dim=16, n_layers=1, n_heads=2, hidden_dim=64
    )
    model = transformers.DistilBertForSequenceClassification(config)
    model.save_pretrained(folder / "base")
    for name, parameter in model.distilbert.named_parameters() if frozen else ():
        parameter.requires_grad_("lin" in name and name.endswith("weight"))
    new = [*model.pre_classifier.parameters(), *model.classifier.parameters()]
    sampler = SparseSGLD.finetune(model.parameters(), 24, 0.25, new=new, total_steps=10, cycles=2)
    posterior = Posterior(model, sampler)
    for _ in range(10):
        model.zero_grad()
        model(TOKENS, labels=TOKENS[:, 0] % 2).loss.backward()
        sampler.step()
    return posterior


def test_stock_peft_loads_an_adapter_with_a_new_head(tmp_path):
    posterior = tuned_distilbert(tmp_path, frozen=True)
    save_adapter(posterior, 0, tmp_path / "adapter")
    base = transformers.DistilBertForSequenceClassification.from_pretrained(tmp_path / "base")
    model = peft.PeftModel.from_pretrained(base, tmp_path / "adapter").eval()
    torch.testing.assert_close(model(TOKENS).logits, posterior.predict(TOKENS)[0])


def test_under_transformers_own_loader_it_is_right_or_fails(tmp_path):
    posterior = tuned_distilbert(tmp_path, frozen=True)
    save_adapter(posterior, 0, tmp_path / "adapter")
    base = transformers.DistilBertForSequenceClassification.from_pretrained(tmp_path / "base")
    try:
        base.load_adapter(str(tmp_path / "adapter"))
        logits = base.eval()(TOKENS).logits
    except (KeyError, RuntimeError, ValueError):
        return
    torch.testing.assert_close(logits, posterior.predict(TOKENS)[0])


def test_an_adapter_holds_statistics_and_layers_too_small_for_its_rank(tmp_path):
    def network():
        torch.manual_seed(0)
        layers = (nn.Linear(a, b, bias=False) for a, b in ((50, 50), (50, 2), (2, 3)))
        return nn.Sequential(nn.BatchNorm1d(50, affine=False), *layers).eval()

    model, x = network().train(), torch.randn(9, 50) + 1
    sampler = SparseSGLD.finetune(model.parameters(), 9, 0.3, total_steps=3)
    posterior = Posterior(model, sampler)
    for _ in range(3):
        model.zero_grad()
        model(x).square().mean().backward()
        sampler.step()
    save_adapter(posterior, -1, tmp_path)
    outputs = peft.PeftModel.from_pretrained(network(), tmp_path).eval()(x)
    torch.testing.assert_close(outputs, posterior.predict(x)[-1])


def test_an_adapter_names_what_it_cannot_hold(tmp_path):
    with pytest.raises(ValueError, match=r"word_embeddings\.weight.*\.bias.*requires_grad_\(False"):
        save_adapter(tuned_distilbert(tmp_path, frozen=False), 0, tmp_path / "adapter")
    assert not (tmp_path / "adapter").exists()


def tuned(model, head, x=X):
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(parameter.dim() == 2 and "embeddings" not in name)
    new = head.requires_grad_().parameters()
    sampler = SparseSGLD.finetune(model, 9, 0.3, new=new, total_steps=3)
    posterior = Posterior(model, sampler)
    for _ in range(3):
        model.zero_grad()
        output = model(x)
        (getattr(output, "logits", output) - 1).square().mean().backward()
        sampler.step()
    return posterior


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("table", torch.arange(20.0).sin())
        self.first, self.second, self.head = nn.Linear(20, 20), nn.Linear(20, 20), nn.Linear(20, 2)

    def forward(self, x):
        return self.head(self.second(self.first(x + self.table).to(self.second.weight.dtype)))


class Reading(Block):
    def forward(self, x):
        return self.head(F.linear(self.first(x), self.second.weight))


class ReadingUnseen(Block):
    def forward(self, x):
        layer = self.second
        return self.head(F.linear(self.first(x), layer.weight))


class Counting(Block):
    def forward(self, x):
        self.table += self.training
        return super().forward(x)


def test_a_constant_buffer_is_no_change(tmp_path):
    base = copy.deepcopy(model := Block())
    save_adapter(posterior := tuned(model, model.head), -1, tmp_path, example=X)
    outputs = peft.PeftModel.from_pretrained(base, tmp_path).eval()(X)
    torch.testing.assert_close(outputs, posterior.predict(X)[-1])


@pytest.mark.parametrize(
    ("kind", "example", "named"),
    [
        (Reading, None, "second.weight"),
        (ReadingUnseen, X, "call second"),
        (Counting, None, "table"),
    ],
)
def test_what_an_adapter_would_miss_is_named(kind, example, named, tmp_path):
    model = kind()
    with pytest.raises(ValueError, match=named):
        save_adapter(tuned(model, model.head), -1, tmp_path / "adapter", example=example)
    assert not (tmp_path / "adapter").exists()


def test_names_that_peft_would_confuse_are_refused(tmp_path):
    block = nn.Sequential(nn.Linear(20, 20), nn.Linear(20, 20))
    model = nn.Sequential(nn.Sequential(nn.Linear(20, 20), block), nn.Linear(20, 2))
    with pytest.raises(ValueError, match=r"endings.*0\.1\.0|endings.*0\.1\.1"):
        save_adapter(tuned(model, model[1]), -1, tmp_path)


def test_a_fault_in_what_was_written_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr("sparse_sgld.integrations.peft.widened", lambda x: 2 * x)
    model = Block()
    with pytest.raises(ValueError, match=r"other values for first\.weight"):
        save_adapter(tuned(model, model.head), -1, tmp_path)


@pytest.mark.parametrize("added", [0, 2])
def test_weights_that_were_drawn_on_loading_are_kept(added, tmp_path):
    sizes = {"hidden_size": 32, "num_hidden_layers": 1, "intermediate_size": 32, "vocab_size": 30}
    config = transformers.BertConfig(num_attention_heads=2, **sizes)
    transformers.BertForMaskedLM(config).save_pretrained(tmp_path / "base")  # which has no pooler

    def loaded():
        model = transformers.BertForSequenceClassification.from_pretrained(tmp_path / "base")
        model.resize_token_embeddings(30 + added, mean_resizing=False)
        return model

    model, x = loaded(), TOKENS + added
    expected = (posterior := tuned(model, model.classifier, x)).predict(x)
    posterior.save(tmp_path / "file")
    torch.testing.assert_close(Posterior.load(tmp_path / "file", loaded()).predict(x), expected)
    save_adapter(posterior, -1, tmp_path / "adapter")
    if added:
        adapted = peft.PeftModel.from_pretrained(loaded(), tmp_path / "adapter")
    else:
        adapted = peft.AutoPeftModel.from_pretrained(tmp_path / "adapter")
    torch.testing.assert_close(adapted.eval()(x).logits, expected[-1])
