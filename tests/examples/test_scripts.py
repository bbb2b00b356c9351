"""Every other example, at a tiny size."""

import runpy
import sys
from types import SimpleNamespace

import pytest
import torch_pruning  # noqa: F401 (now, since it would look into the stand-in for timm)
from torch import nn

from tests.helpers import ROOT
from tests.test_datasets import write_idx

# Each script's flags, and some of what it prints.
SCRIPTS = {
    "active_learning": (["--rounds", "2", "--steps", "50"], "random: 60 labels"),
    "bayesian_optimization": (["--rounds", "1", "--steps", "40"], "random: the best of 24"),
    "diabetes_selection": ([], "intervals cover"),
    "distributed": (["--steps", "60", "--independent"], "1 chain(s), 1 samples"),
    "finetune_text": (["--model", "tiny", "--steps", "10", "--density", "0.2"], "least sure"),
    "linear_regression": (["--steps", "200"], "10 of them true"),
    "logistic_regression": (["--steps", "60"], "test accuracy"),
    "regression_interval": (["--steps", "60"], "The plot is in"),
    "resnet18_fashion_mnist": (["--steps", "5", "--data", "."], "times as fast"),
    "wine_inputs": (["--cycle-steps", "40", "--chains", "1"], "test accuracy"),
}


def small_network(*_, **__):
    """In place of timm's pretrained one, which would have to be downloaded."""
    layers = nn.Conv2d(1, 8, 3, 2), nn.BatchNorm2d(8), nn.ReLU(), nn.Conv2d(8, 16, 3, 2), nn.ReLU()
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(16, 10))


def write_tiny_bert(folder):
    import transformers

    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "the", "array", "tensor"]
    sizes = {"hidden_size": 16, "intermediate_size": 16, "vocab_size": len(words)}
    config = transformers.BertConfig(num_hidden_layers=1, num_attention_heads=2, **sizes)
    transformers.BertModel(config).save_pretrained(folder)
    (folder / "vocab.txt").write_text("\n".join(words))


def test_no_example_is_left_out():
    texts = {path.stem: path.read_text("utf-8") for path in (ROOT / "examples").glob("*.py")}
    scripts = {name for name, text in texts.items() if not text.startswith('"""A helper of')}
    assert scripts == {*SCRIPTS, "lenet5_fashion_mnist"}


@pytest.mark.parametrize("name", SCRIPTS)
def test_it_runs(name, tmp_path, monkeypatch, capsys):
    flags, expected = SCRIPTS[name]
    write_idx(tmp_path)
    if "tiny" in flags:
        write_tiny_bert(tmp_path / "tiny")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, *flags])
    monkeypatch.setitem(sys.modules, "timm", SimpleNamespace(create_model=small_network))
    alone = {"RANK": "0", "WORLD_SIZE": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}
    alone["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    for variable, value in alone.items():
        monkeypatch.setenv(variable, value)
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out
