"""Ask which of 13 measurements tell three cultivars of wine apart, beside 50 columns of noise."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import load_wine
from sklearn.model_selection import train_test_split

from sparse_sgld.regression import SparseNetClassifier

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cycle-steps", type=int)
parser.add_argument("--chains", type=int, default=8)
options = parser.parse_args()

X, y = load_wine(return_X_y=True, as_frame=True)
noise = pd.DataFrame(np.random.default_rng(0).standard_normal((len(X), 50))).add_prefix("noise ")
X, X_test, y, y_test = train_test_split(X.join(noise), y, random_state=0)

# Many measurements can stand in for each other here, so it takes more chains to average over them.
size = {"n_chains": options.chains, "cycle_steps": options.cycle_steps}
model = SparseNetClassifier(**size, random_state=0, progress=True).fit(X, y)
print(model.summary().head(10).round(2).to_string())
print(f"test accuracy {model.score(X_test, y_test):.0%}")

Path("runs").mkdir(exist_ok=True)
model.plot_effects(X).savefig("runs/wine_effects.png")
model.save("runs/wine.safetensors")
print("The plot is runs/wine_effects.png, and the model runs/wine.safetensors.")
