"""Ask which of ten measurements predict diabetes progression (Efron et al., 2004)."""

from pathlib import Path

from sklearn.datasets import load_diabetes
from sklearn.model_selection import train_test_split

from sparse_sgld.regression import SpikeSlabRegressor

X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
X, X_test, y, y_test = train_test_split(X, y, random_state=0)
model = SpikeSlabRegressor(random_state=0, progress=True).fit(X, y)
print(model.summary().round(3).to_string())

lower, upper = model.predict_interval(X_test).T
covered = ((lower <= y_test) & (y_test <= upper)).mean()
print(
    f"test R² {model.score(X_test, y_test):.2f}; 95% intervals cover {covered:.0%} of the test set"
)

Path("runs").mkdir(exist_ok=True)
model.plot_inclusion().savefig("runs/diabetes_inclusion.png")
print("The plot is runs/diabetes_inclusion.png.")
