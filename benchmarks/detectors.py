"""Other ways to tell unfamiliar rows, from the inputs of a dense network's head."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

NEIGHBOUR = 10
LAPLACE_SAMPLES = 12  # for tokens, whose linearised predictive would take hours


def mahalanobis(known: Tensor, labels: Tensor, x: Tensor) -> Tensor:
    """Lee et al. (2018): the distance to the nearest class's mean, with a shared covariance."""
    classes, places = labels.unique(return_inverse=True)
    means = torch.stack([known[labels == label].mean(0) for label in classes])
    variances, directions = torch.linalg.eigh(torch.cov((known - means[places]).double().T))
    is_kept = variances > 1e-6 * variances.max()
    whitening = (directions[:, is_kept] / variances[is_kept].sqrt()).float()
    return torch.cdist(x @ whitening, means @ whitening).amin(1)


def nearest_neighbours(known: Tensor, _: Tensor, x: Tensor) -> Tensor:
    """Sun et al. (2022): the distance to the k-th nearest training row, all of unit length."""
    known, parts = F.normalize(known), F.normalize(x).split(2000)
    return torch.cat([torch.cdist(part, known).kthvalue(NEIGHBOUR).values for part in parts])


def fitted_laplace(head: nn.Linear, known: Tensor, y: Tensor):  # noqa: ANN201, an optional package
    """Use its defaults: Kronecker factors, and a prior by the marginal likelihood."""
    from laplace import Laplace

    is_regression = y.is_floating_point()
    fitted = Laplace(
        nn.Sequential(head), "regression" if is_regression else "classification", "all"
    )
    fitted.fit(DataLoader(TensorDataset(known, y), 1024))
    if is_regression:
        fitted.sigma_noise = F.mse_loss(head(known), y).sqrt().item()
    fitted.optimize_prior_precision("glm")
    return fitted


def laplace_probabilities(fitted: object, x: Tensor, are_tokens: bool) -> Tensor:
    """Return [samples, rows, classes]."""
    if are_tokens:
        return fitted.predictive_samples(x, "nn", LAPLACE_SAMPLES).detach()
    return torch.cat([fitted(part) for part in x.split(100)])[None].detach()
