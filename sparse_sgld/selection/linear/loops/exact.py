"""An iteration of the default samplers."""

from math import sqrt

from sparse_sgld._numba import compiled, jitable

from .factor import draw_gaussian, factorise
from .likelihood import draw_noise, draw_slab, refresh
from .logistic import langevin, prepare, rescale
from .moves import screen
from .numerics import exp, log, uniform
from .state import Fits, Output, State
from .tempering import exchange, keep

ACCEPTANCE = 0.574  # of Langevin steps: the optimum of Roberts and Rosenthal (1998)
MOST_CURVATURE, LEAST_CURVATURE = 0.25, 1e-5
FIRST_ITERATIONS, FIRST_SWEEPS = 10, 3  # in which nothing is left out for the sake of a wide switch


@jitable
def adapted(step: float, chance: float, iteration: int) -> float:
    """Return the next step size, by stochastic approximation."""
    return step * exp((chance - ACCEPTANCE) / sqrt(1 + iteration / 4))


@compiled
def advance(state: State, fits: Fits | None, output: Output, first: int, last: int) -> None:
    """Run iterations `first` to `last` − 1. Each moves between models, and then within one.

    The linear sampler needs no `fits`. Given None, numba leaves out the logistic code.
    """
    data, switches, rungs, models, settings, factor, work, scan = state
    first_period = -(-FIRST_ITERATIONS // settings.period) * settings.period
    if fits is not None:
        for model in models:
            refresh(fits, model, model.theta[:], model.length, model.fit)
    for iteration in range(first, last):
        is_early, is_usual = iteration < settings.burn_in // 2, iteration % 4 != 0
        # With a wide switch, the factor is kept for a while, and so are σ² and the slab.
        period = settings.period if fits is None and iteration >= first_period else 1
        tries_all = iteration * scan.length < FIRST_SWEEPS * settings.switches
        for rung in rungs:
            model, power, curvature = models[rung.model], rung.power, rung.curvature
            if fits is not None:
                if not is_usual:  # a column whose rows are less certain than most would overshoot
                    curvature *= exp(sqrt(uniform(work)) * log(MOST_CURVATURE / curvature))
                prepare(data, fits, factor, model, power, curvature)
            elif iteration == first or iteration % period == 0 or len(rungs) > 1:
                # While signals are missing, a small given σ² would let in any column at all.
                least = -2 * model.fit.log_likelihood / settings.freedom if is_early else 0.0
                factorise(data, factor, model, power / max(model.noise, least))

            screen(data, fits, switches, factor, work, scan, model, power, tries_all)

            if fits is not None:
                chance = langevin(data, fits, factor, work, model, power, rung.step_size, is_early)
                if iteration % (2 if settings.slab_shape > 0 else 4) == 0:
                    rescale(fits, factor, work, model, power)
                if iteration < settings.burn_in and is_usual:
                    rung.step_size = min(adapted(rung.step_size, chance, iteration), 1.0)
                    seen = max(model.fit.curvature, LEAST_CURVATURE)
                    rung.curvature += (seen - curvature) / (2 + iteration / 16)
            else:
                half_rss = draw_gaussian(data, factor, work, model, settings.response_square)
                model.fit.log_likelihood = -half_rss
                if (iteration + 1) % period == 0:
                    draw_noise(settings, work, model, half_rss, power)
            if (iteration + 1) % period == 0:
                draw_slab(settings, data.X.columns, work, model)
        scan.cursor = (scan.cursor + scan.length) % max(settings.switches, 1)
        exchange(settings, work, rungs, models, iteration)
        keep(settings, data.X.columns, switches, models[rungs[0].model], output, iteration)
