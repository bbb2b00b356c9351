"""DistilBERT, sampled down to half of its operations by heads and widths, and then shrunk."""

from functools import partial

import torch
import torch.nn.functional as F
from transformers import AutoModelForSequenceClassification

from sparse_sgld import SamplingSchedule, SparseSGLD, Units, shrink

from ..methods import Setup, minibatches
from ..real_models import LIBRARIES, docstrings
from ..results import print_table
from ..timing import interleaved, ratio, speed_options

NAME, SETUP = "distilbert/distilbert-base-uncased", Setup("", 40, 0, batch_size=16)


def main() -> None:
    speed_options(__doc__)
    torch.manual_seed(0)
    x, y, held, _ = docstrings()  # MiniLM has DistilBERT's vocabulary
    model = AutoModelForSequenceClassification.from_pretrained(NAME, num_labels=len(LIBRARIES))
    example = x[:2], x[:2] != 0
    units = Units(model.train(), example, ignore=["pre_classifier"])
    sampler = SparseSGLD.auto(model.parameters(), len(x), 0.5, units=units)
    schedule = SamplingSchedule(sampler, SETUP.steps)
    for rows in minibatches(SETUP, len(x)):
        sampler.zero_grad()
        F.cross_entropy(model(x[rows], x[rows] != 0).logits, y[rows]).backward()
        sampler.step()
        schedule.step()
    print(sampler.summary())

    models = {"masked": model.eval(), "shrunk": shrink(model, example)}
    with torch.no_grad():
        masked, shrunk = (m.distilbert(held[:100], held[:100] != 0)[0] for m in models.values())
        calls = {k: {"run": partial(m, held[:16], held[:16] != 0)} for k, m in models.items()}
        times = interleaved(calls, 10, torch.device("cpu"))
    row = [
        f"{sampler.density():.2%}",
        f"{(masked - shrunk).abs().max():.1e}",
        f"{masked.abs().max():.1f}",
        f"{ratio(times['masked']['all'], times['shrunk']['all']):.2f}",
    ]
    print_table(["operations", "largest difference", "largest output", "times as fast"], [row])


if __name__ == "__main__":
    main()
