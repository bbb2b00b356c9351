"""Active learning on scikit-learn's digits: label the rows on which the samples disagree most.

Each round goes on from a sample of the last one, which takes fewer steps than a fresh model would.
"""

import argparse
import copy

import torch
from sklearn.datasets import load_digits
from torch import nn

import sparse_sgld
from sparse_sgld import metrics

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rounds", type=int, default=8)
parser.add_argument("--rows", type=int, default=20, help="to label in each round")
parser.add_argument("--steps", type=int, help="of each round; by default sample chooses")
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()

torch.manual_seed(args.seed)
x, y = map(torch.tensor, load_digits(return_X_y=True))
order = torch.randperm(len(y))
(x, x_test), (y, y_test) = (x[order].float() / 16).split(1200), y[order].split(1200)
fresh = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))

for choice in ("mutual information", "random"):
    model, is_labelled = copy.deepcopy(fresh), torch.arange(len(y)) < 2 * args.rows
    for _ in range(args.rounds):
        rows = x[is_labelled], y[is_labelled]
        posterior = sparse_sgld.sample(model, rows, 0.1, steps=args.steps, seed=args.seed)
        posterior.load_sample(-1, model)
        accuracy = metrics.accuracy(posterior.predict_proba(x_test), y_test)
        print(f"{choice}: {len(rows[1])} labels, test accuracy {accuracy:.1%}")

        doubt = torch.rand(len(y))
        if choice == "mutual information":
            doubt = posterior.uncertainty(x).mutual_information
        is_labelled[doubt.masked_fill(is_labelled, -1).topk(args.rows).indices] = True
