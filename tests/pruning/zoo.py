"""Small networks of many shapes: each with an example, its families, and those left whole."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

from sparse_sgld import SparseSGLD, Units


class Net(nn.Module):
    def __init__(self, function, **layers):
        super().__init__()
        self.function = function
        for name, layer in layers.items():
            setattr(self, name, layer)

    def forward(self, *inputs):
        return self.function(self, *inputs)


def conv(inputs, outputs, size=3, **options):
    return nn.Conv2d(inputs, outputs, size, padding=size // 2, **options)


def pooled(x):
    return x.mean((2, 3))


def around(*middle):
    """Layers between two convolutions of 8 channels, and a head."""
    tail = conv(8, 6), nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(6, 3)
    return nn.Sequential(conv(3, 8), nn.ReLU(), nn.Sequential(*middle), *tail)


def between(function):
    return Net(
        lambda m, x: m.c(m.b(function(m.a(x))).relu()),
        a=nn.Linear(10, 8),
        b=nn.Linear(8, 6),
        c=nn.Linear(6, 3),
    )


def residual():
    def forward(m, x):
        x = m.stem(x).relu()
        x = (x + m.norm(m.b(m.a(x).relu()))).relu()
        x = x * m.excite(m.squeeze(pooled(x)).relu()).sigmoid()[..., None, None]
        return m.head(pooled(x))

    layers = {"stem": conv(3, 8), "a": conv(8, 6), "b": conv(6, 8), "norm": nn.BatchNorm2d(8)}
    gate = {"squeeze": nn.Linear(8, 4), "excite": nn.Linear(4, 8)}
    return Net(forward, **layers, **gate, head=nn.Linear(8, 3))


def concatenated():
    def forward(m, x):
        x = torch.cat([x, m.a(x).relu()], 1)
        x = torch.cat([m.b(x), x], 1)
        return m.head(F.max_pool2d(m.norm(x), 3).flatten(1))

    return Net(forward, a=conv(3, 5), b=conv(8, 4), norm=nn.BatchNorm2d(12), head=nn.Linear(48, 3))


def tied():
    model = nn.Sequential(*(nn.Linear(10, 10) for _ in range(3)), nn.Linear(10, 6), nn.Linear(6, 3))
    model[1].weight = model[0].weight
    return model


def transformer(name, **options):
    import transformers

    sizes = {"hidden_size": 16, "num_attention_heads": 4, "num_hidden_layers": 1, "vocab_size": 20}
    config = transformers.AutoConfig.for_model(name, **sizes, use_cache=False, **options)
    kind = "AutoModel" if "bert" in name else "AutoModelForCausalLM"
    return getattr(transformers, kind).from_config(config)


generator = torch.Generator().manual_seed(0)
IMAGE, ROWS = torch.randn(2, 3, 6, 6, generator=generator), torch.randn(4, 10, generator=generator)
TOKENS = {"input_ids": torch.randint(1, 20, (2, 5), generator=generator)}
# name: (build, example, the number of units in each family)
ZOO = {
    "residual and gate": (residual, IMAGE, {"stem": 8, "a": 6, "squeeze": 4}),
    "concatenated and flattened": (concatenated, IMAGE, {"a": 5, "b": 4}),
    "depthwise": (lambda: around(conv(8, 8, groups=8), nn.PReLU(8)), IMAGE, {"0": 8, "3": 6}),
    "grouped": (lambda: around(conv(8, 8, groups=2)), IMAGE, {"0": 4, "2.0": 4, "3": 6}),
    "transposed": (
        lambda: around(nn.ConvTranspose2d(8, 8, 2, 2)),
        IMAGE,
        {"0": 8, "2.0": 8, "3": 6},
    ),
    "norms": (
        lambda: around(nn.GroupNorm(4, 8, affine=False), nn.InstanceNorm2d(8), nn.PReLU()),
        IMAGE,
        {"0": 4, "3": 6},
    ),
    "in place on sequences": (
        lambda: nn.Sequential(nn.Linear(10, 8), nn.ReLU(True), nn.Linear(8, 3)),
        ROWS.view(2, 2, 10),
        {"0": 8},
    ),
    "torch's transformer": (
        lambda: nn.TransformerEncoderLayer(10, 2, 40, batch_first=True),
        ROWS.view(2, 2, 10),
        {"linear1": 40},
    ),
    "gated": (
        lambda: nn.Sequential(nn.Linear(10, 16), nn.GLU(), nn.Linear(8, 3)),
        ROWS,
        {"0": 8},
    ),
    "softmax": (lambda: between(lambda x: x.softmax(1)), ROWS, {"b": 6}),
    "flipped": (lambda: between(lambda x: x.flip(1)), ROWS, {"b": 6}),
    "fixed width": (lambda: between(lambda x: x.view(-1, 8)), ROWS, {"b": 6}),
    "shuffled": (lambda: around(nn.ChannelShuffle(2)), IMAGE, {"3": 6}),
    "layer norm": (
        lambda: nn.Sequential(nn.Linear(10, 10), nn.LayerNorm(10), between(F.relu)),
        ROWS,
        {"2.a": 8, "2.b": 6},
    ),
    "tied": (tied, ROWS, {"2": 10, "3": 6}),
    "BERT": (
        lambda: transformer("bert", intermediate_size=24),
        TOKENS,
        {"encoder.layer.0.attention.self": 4, "encoder.layer.0.intermediate.dense": 24},
    ),
    "GPT-2": (
        lambda: transformer("gpt2", n_positions=8, bos_token_id=0, eos_token_id=0),
        TOKENS,
        {"transformer.h.0.attn": 4, "transformer.h.0.mlp.c_fc": 64},
    ),
    "GPT-NeoX": (
        lambda: transformer("gpt_neox", intermediate_size=24, rotary_pct=0.5),
        TOKENS,
        {"gpt_neox.layers.0.attention": 4, "gpt_neox.layers.0.mlp.dense_h_to_4h": 24},
    ),
    "Llama": (
        lambda: transformer("llama", intermediate_size=24, num_key_value_heads=2),
        TOKENS,
        {"model.layers.0.self_attn": 2, "model.layers.0.mlp.gate_proj": 24},
    ),
}


def built(name):
    """Return a model whose biases and norms would show any leak, and its example."""
    build, example, _ = ZOO[name]
    model = build().eval()
    for key, tensor in model.state_dict().items():
        if tensor.dim() == 1 and tensor.is_floating_point():
            tensor.uniform_(0.2, 1) if "var" in key or "weight" in key else tensor.normal_(0.1, 0.2)
    return model, example


def cut(model, example, density, **options):
    """Switch units off at once, by magnitude."""
    units = Units(model, example, **options)
    return SparseSGLD(model.parameters(), 0.01, 100, density=density, density_steps=0, units=units)


def output(model, example):
    result = model(**example) if isinstance(example, dict) else model(example)
    return result if isinstance(result, torch.Tensor) else result[0]


def macs(model, example):
    with sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:
        output(model, example)
    return counter.get_total_flops() // 2


def weights(model, _=None):
    return sum(parameter.numel() for parameter in model.parameters())
