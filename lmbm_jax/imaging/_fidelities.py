"""A fidelity measures the misfit of a predicted image to the observed one. It is 0 if they agree.

`mask` is True where a pixel is missing. Such pixels count for nothing, and may hold NaN. It has
the image's shape, or length 1 along axes that share it: `mask[..., None]` for colour.
The first two also take complex images.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from lmbm_jax.imaging._inputs import as_array, as_float
from lmbm_jax.imaging._operators import squared


def l2_fidelity(
    predicted: ArrayLike, observed: ArrayLike, *, mask: ArrayLike | None = None
) -> Float[Array, ""]:
    """Return ½ Σ |predicted − observed|² outside `mask`, for Gaussian noise."""
    predicted, observed = _known_pixels(predicted, observed, mask)
    return 0.5 * jnp.sum(squared(predicted - observed))


def l1_fidelity(
    predicted: ArrayLike, observed: ArrayLike, *, mask: ArrayLike | None = None
) -> Float[Array, ""]:
    """Return Σ |predicted − observed| outside `mask`, for outliers such as salt and pepper."""
    predicted, observed = _known_pixels(predicted, observed, mask)
    return jnp.sum(jnp.abs(predicted - observed))


def poisson_fidelity(
    predicted: ArrayLike, observed: ArrayLike, *, mask: ArrayLike | None = None
) -> Float[Array, ""]:
    """Return Σ predicted − observed + observed · log(observed / predicted) outside `mask`.

    This is the negative log-likelihood of counts up to a constant, with 0 · log 0 = 0. Neither
    image may be negative, so solve with `bounds=(0, None)`. A prediction of 0 where something was
    observed costs infinity.
    """
    predicted, observed = _known_pixels(predicted, observed, mask)
    if jnp.iscomplexobj(predicted):
        raise TypeError("The Poisson fidelity compares photon counts, which cannot be complex.")
    lit = observed != 0
    ratio = jnp.where(lit, predicted, 1) / jnp.where(lit, observed, 1)
    return jnp.sum(predicted - observed - observed * jnp.log(ratio))


def _known_pixels(
    predicted: ArrayLike, observed: ArrayLike, mask: ArrayLike | None
) -> tuple[Array, Array]:
    """Return both images in the prediction's precision, and with 0 under the mask."""
    predicted = as_float(predicted, "predicted")
    observed = as_float(observed, "observed")
    if jnp.iscomplexobj(observed) and not jnp.iscomplexobj(predicted):
        predicted = jax.lax.complex(predicted, jnp.zeros_like(predicted))
    observed = observed.astype(predicted.dtype)
    if predicted.shape != observed.shape:
        raise ValueError(
            f"`predicted` has shape {predicted.shape}, but `observed` has shape {observed.shape}."
        )
    if mask is None:
        return predicted, observed
    missing = as_array(mask, "mask").astype(bool)
    if missing.ndim != observed.ndim or any(
        size not in (1, length) for size, length in zip(missing.shape, observed.shape, strict=True)
    ):
        raise ValueError(
            f"`mask` has shape {missing.shape}, but the images have shape {observed.shape}. "
            "To share one mask between the channels, pass `mask[..., None]`."
        )
    return jnp.where(missing, 0, predicted), jnp.where(missing, 0, observed)
