"""Every other example, at a tiny size."""

import re
import runpy
import sys
from types import SimpleNamespace

import pytest
import torch
import torch_pruning  # noqa: F401 (now, since it would look into the stand-in for timm)
from torch import nn

from tests.helpers import ROOT
from tests.test_datasets import write_idx

# Each script's flags, the score that it prints, and the least that shows that it has learned.
SCRIPTS = {
    "active_learning": ("--rounds 2 --steps 400", r"information: 60 .* accuracy (.*)%", 45),
    "bayesian_optimization": ("--rounds 1 --steps 400", r"R² (.*)", 0.5),
    "diabetes_selection": ("", r"test R² (.*);", 0.3),
    "distributed": ("--steps 60 --independent", r"accuracy (.*)%", 60),
    "finetune_text": ("--model tiny --csv rows.csv --steps 30 --density .2", r"accuracy (.*)%", 90),
    "linear_regression": ("--steps 200", r"(\d+) of them true", 10),
    "logistic_regression": ("--steps 400", r"test accuracy (.*)%", 75),
    "prune_pretrained": ("--model tiny --text rows.csv --steps 40", r"cosine is (.*)", 0.9),
    "regression_interval": ("--steps 400", r"R² (.*),", 0.8),
    "resnet18_fashion_mnist": ("--steps 60 --data .", r"test accuracy (.*)%", 40),
    "wine_inputs": ("--cycle-steps 40 --chains 1", r"test accuracy (.*)%", 80),
}  # fmt: skip


def small_network(*_, **__):
    """In place of timm's pretrained one, which would have to be downloaded."""
    layers = nn.Conv2d(1, 8, 3, 2), nn.BatchNorm2d(8), nn.ReLU(), nn.Conv2d(8, 16, 3, 2), nn.ReLU()
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d((6, 1)), nn.Flatten(), nn.Linear(96, 10))


def write_tiny_bert(folder):
    import transformers

    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "the", "array", "tensor"]
    sizes = {"hidden_size": 16, "intermediate_size": 16, "vocab_size": len(words)}
    config = transformers.BertConfig(
        num_hidden_layers=1, num_attention_heads=2, initializer_range=0.3, **sizes
    )
    transformers.BertModel(config).save_pretrained(folder)
    (folder / "vocab.txt").write_text("\n".join(words))
    rows = (f"{word} {word} {word},{word}" for word in ["array", "tensor"] * 40)
    (folder.parent / "rows.csv").write_text("\n".join(["text,label", *rows]))


def test_no_example_is_left_out():
    texts = {path.stem: path.read_text("utf-8") for path in (ROOT / "examples").glob("*.py")}
    scripts = {name for name, text in texts.items() if not text.startswith('"""A helper of')}
    assert scripts == {*SCRIPTS, "lenet5_fashion_mnist"}


@pytest.mark.parametrize("name", SCRIPTS)
def test_it_learns(name, tmp_path, monkeypatch, capsys):
    flags, score, least = SCRIPTS[name]
    write_idx(tmp_path)
    if "tiny" in flags:
        write_tiny_bert(tmp_path / "tiny")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, *flags.split()])
    monkeypatch.setitem(sys.modules, "timm", SimpleNamespace(create_model=small_network))
    alone = {"RANK": "0", "WORLD_SIZE": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}
    alone["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    for variable, value in alone.items():
        monkeypatch.setenv(variable, value)
    names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    if name == "bayesian_optimization":  # what one round finds is chance, so score its model
        x = torch.rand(300, 6, dtype=torch.float64)
        y = x[:, :1] - x[:, 1:2]
        fitted = names["sampled"](x, y).posterior(x[:, None]).mean[:, 0]
        print(f"R² {1 - (fitted - y).square().mean() / y.var():.2f}")
    said = capsys.readouterr().out
    assert float(re.search(score, said)[1]) >= least
