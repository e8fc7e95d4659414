"""This module samples the hyperparameters by NUTS, for fully Bayesian kriging."""

import jax
import jax.numpy as jnp
from jax import Array

from jkrig.kriging.factors import over_groups
from jkrig.kriging.fitting.hyperspace import Prior
from jkrig.kriging.fitting.refit import decoded, search_state
from jkrig.kriging.fitting.solvers import Exact, cost
from jkrig.kriging.model import Model
from jkrig.kriging.predictor import table_in
from jkrig.kriging.reduced.model import ReducedModel, latent_of, reduced_of, with_latent
from jkrig.kriging.system import Sites, Targets
from jkrig.kriging.variants.ensemble import Ensemble, member_of, mixture
from jkrig.numerics.precision import call_in_float64, with_float64
from jkrig.numerics.seeds import Seed, key_of


@with_float64
def bayesian(
    model: Model | Ensemble, *, draws: int = 32, warmup: int = 200, seed: Seed = 0
) -> Ensemble | Model:
    """Sample a model's hyperparameters by NUTS, and average its predictions over them.

    The trend and the process variance are integrated out. The prior is the weak one of `fit`.

    Args:
        model: From `fit`; or an ensemble, to draw again, as after `add`.
        draws: How many to keep. Memory grows with them, since each holds a factorisation.
        warmup: Steps that tune the sampler.
        seed: For the sampler.

    Returns:
        An ensemble, which serves wherever a model does. Of a model with components, one whose
        components are an ensemble.

    Example:
        >>> X = np.linspace(0, 1, 7)
        >>> ensemble = jkrig.bayesian(jkrig.fit(X, np.sin(7 * X), kernel="matern52"), draws=8)
        >>> round(float(ensemble.mean([0.5])), 2)
        -0.35

    Source:
        Hoffman and Gelman (2014), "The No-U-Turn Sampler: Adaptively Setting Path Lengths in
        Hamiltonian Monte Carlo".
    """
    from numpyro.infer import MCMC, NUTS

    if draws < 2 or warmup < 1:
        raise ValueError(
            f"draws must be at least 2 and warmup at least 1, not {draws} and {warmup}"
        )
    if isinstance(model, ReducedModel):
        latent = bayesian(latent_of(model), draws=draws, warmup=warmup, seed=seed)
        return with_latent(model, latent, reduced_of(model).y)
    priors, starts = search_state(model)
    own = member_of(model).exact()
    data = own.data.unpadded()  # NUTS evaluates thousands of times, and padding would cost.
    sites = Sites.of(data, own.scaling)
    targets = jax.device_put(Targets.grouped(data, own.scaling, len(starts)))

    def group_cost(vector: Array, prior: Prior, group: Targets) -> Array:
        return cost(vector, (prior, Exact(sites, own.trend, group, restricted=True)))

    def potential(vectors: Array) -> Array:
        return over_groups(group_cost, vectors, priors, targets).sum()

    sampler = NUTS(potential_fn=potential, max_tree_depth=6)
    chain = MCMC(sampler, num_warmup=warmup, num_samples=4 * draws, thinning=4, progress_bar=False)
    chain.run(key_of(seed), init_params=jnp.asarray(starts))
    hypers = jax.vmap(decoded, (0, None))(chain.get_samples(), priors)
    return Ensemble(call_in_float64(mixture, own, hypers), table_in(model))
