"""`denoise`, `deblur` and `inpaint`: a fidelity plus a weighted prior, handed to `solve`."""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from lmbm_jax._solution import Solution
from lmbm_jax._solve import solve
from lmbm_jax.imaging._fidelities import l1_fidelity, l2_fidelity, poisson_fidelity
from lmbm_jax.imaging._fill import fill
from lmbm_jax.imaging._inputs import (
    as_array,
    as_float,
    as_mask,
    as_psf,
    as_weight,
    check_finite,
    count,
    spatial_axes,
)
from lmbm_jax.imaging._operators import Mode, blur, check_psf_fits, margins
from lmbm_jax.imaging._priors import total_variation

Fidelity = Literal["l2", "l1", "poisson"]
Prior = Callable[..., Float[Array, ""]]

# The settings of `solve` that suit a picture.
PICTURE_DEFAULTS: dict[str, Any] = {"tol": 1e-4, "memory": 5}
# In denoising, the estimated error overstates the true one by so much that this gives 4 digits.
DENOISING_TOL = 5e-4

_FIDELITIES = {"l2": l2_fidelity, "l1": l1_fidelity, "poisson": poisson_fidelity}


def denoise(
    image: ArrayLike,
    weight: ArrayLike = 0.1,
    *,
    fidelity: Fidelity = "l2",
    prior: Prior = total_variation,
    channel_axis: int | None = None,
    **solve_options: Any,
) -> Solution:
    """Remove noise: minimize fidelity(u, image) + weight · prior(u).

    By default that is ½‖u − image‖² + weight · TV(u), the objective of
    `skimage.restoration.denoise_tv_chambolle`.

    Args:
        image: An image with any number of spatial axes. Integers are scaled as `img_as_float`
            does. Everything but float64 is worked in float32.
        weight: The larger, the smoother. For "l2", try the standard deviation of the noise.
        fidelity: "l2" for Gaussian noise, "l1" for salt and pepper, or "poisson" for photon
            counts, which also sets `bounds=(0, None)`.
        prior: One of this package's priors, or any `prior(u, channel_axis=...)` that returns a
            scalar. Each new function object is compiled anew.
        channel_axis: The axis that holds the channels, or None for a grey image.
        **solve_options: Passed to `lmbm_jax.solve`. The defaults here give about 4 digits.

    Returns:
        A `Solution` whose `x` is the restored image, and whose `fun` is the objective there.
    """
    model = _model(image, weight, fidelity, prior, channel_axis)
    return _minimize(model, model.observed, {"tol": DENOISING_TOL} | solve_options)


def deblur(
    image: ArrayLike,
    psf: ArrayLike,
    weight: ArrayLike,
    *,
    fidelity: Fidelity = "l2",
    prior: Prior = total_variation,
    mode: Mode = "reflect",
    channel_axis: int | None = None,
    **solve_options: Any,
) -> Solution:
    """Undo a known blur: minimize fidelity(blur(u, psf), image) + weight · prior(u).

    Args:
        image: The blurred image.
        psf: The point-spread function, with one axis for each spatial axis, centred on index
            `size // 2`. It is scaled to sum to 1.
        weight: The larger, the smoother. For "l2", try a tenth of the standard deviation of the
            noise.
        mode: What lies beyond the border; see `blur`. "valid" assumes nothing and solves for
            those pixels too, so its result is larger than `image` by `size - 1` along each axis.

    The other arguments and the result are as in `denoise`.
    """
    image = as_array(image, "image")
    axes = spatial_axes(image.shape, channel_axis)
    psf = as_psf(psf, len(axes))
    check_psf_fits(psf.shape, tuple(image.shape[axis] for axis in axes))
    if count(lambda values: values.sum(dtype=float) <= 0, psf):
        raise ValueError("`psf` must have a positive sum, since it is scaled to sum to 1.")
    if fidelity == "poisson" and count(lambda values: values < 0, psf):
        raise ValueError('`psf` has negative values, which `fidelity="poisson"` does not allow.')
    model = _model(image, weight, fidelity, prior, channel_axis, psf=psf, mode=mode)

    start = model.observed
    if fidelity == "poisson":  # an off-centre blur of dark pixels could predict 0 for a lit one
        start = jnp.maximum(start, 0.1 * jnp.mean(start))
    if mode == "valid":
        widths = dict(zip(axes, margins(psf.shape), strict=True))
        start = jnp.pad(start, [widths.get(axis, (0, 0)) for axis in range(start.ndim)], "edge")
    return _minimize(model, start, solve_options)


def inpaint(
    image: ArrayLike,
    mask: ArrayLike,
    weight: ArrayLike = 0.0,
    *,
    fidelity: Fidelity = "l2",
    prior: Prior = total_variation,
    channel_axis: int | None = None,
    **solve_options: Any,
) -> Solution:
    """Fill in missing pixels: minimize fidelity(u, image) outside the mask + weight · prior(u).

    Args:
        image: The damaged image. What it holds under the mask is ignored, and may be NaN.
        mask: True, or not 0, where a pixel is missing. It has the image's shape, with or without
            the channel axis.
        weight: How much the known pixels are denoised, as in `denoise`. 0 stands for the limit of
            small weights: the known pixels are kept exactly, and prior(u) alone is minimized, and
            reported as `fun`.

    The other arguments and the result are as in `denoise`.
    """
    image = as_array(image, "image")
    axes = spatial_axes(image.shape, channel_axis)
    missing = as_mask(mask, image.shape, channel_axis)
    if count(lambda missing: missing.all(axes), missing):
        raise ValueError(
            "`mask` covers the whole image, or a whole channel, so there is nothing to fill it "
            "from. It must be True only where a pixel is missing."
        )
    model = _model(image, weight, fidelity, prior, channel_axis, missing=missing)
    solution = _minimize(model, fill(model.observed, missing, axes), solve_options)
    return eqx.tree_at(lambda solution: solution.x, solution, model.keep_known(solution.x))


class _Model(eqx.Module):
    """One restoration problem. Its arrays are traced, so new data does not compile again."""

    observed: Float[Array, "..."]
    weight: Float[Array, ""]
    psf: Float[Array, "..."] | None
    pedestal: Float[Array, "..."] | None  # a level for each channel that the blur leaves as it is
    missing: Bool[Array, "..."] | None
    fidelity: Fidelity = eqx.field(static=True)
    prior: Prior = eqx.field(static=True)
    mode: Mode = eqx.field(static=True)
    channel_axis: int | None = eqx.field(static=True)

    def keep_known(self, image: Array) -> Array:
        """Put back the known pixels when inpainting with weight 0."""
        assert self.missing is not None
        return jnp.where(~self.missing & (self.weight == 0), self.observed, image)


def _objective(image: Array, model: _Model) -> Float[Array, ""]:
    weight = model.weight
    if model.missing is not None:
        image = model.keep_known(image)
        weight = jnp.where(weight == 0, 1, weight)
    predicted = image
    if model.psf is not None and model.pedestal is not None:
        # Blurring only the rest keeps rounding in scale with the contrast, and a flat image exact.
        rest = blur(
            image - model.pedestal, model.psf, mode=model.mode, channel_axis=model.channel_axis
        )
        predicted = model.pedestal + rest
    misfit = _FIDELITIES[model.fidelity](predicted, model.observed, mask=model.missing)
    return misfit + weight * model.prior(image, channel_axis=model.channel_axis)


def _model(
    image: ArrayLike,
    weight: ArrayLike,
    fidelity: Fidelity,
    prior: Prior,
    channel_axis: int | None,
    *,
    psf: Array | np.ndarray | None = None,
    mode: Mode = "reflect",
    missing: Array | np.ndarray | None = None,
) -> _Model:
    """Check the arguments that the three calls share, and convert every array."""
    if not isinstance(fidelity, str) or fidelity not in _FIDELITIES:
        raise ValueError(f"`fidelity` must be one of {list(_FIDELITIES)}; got {fidelity!r}.")
    if not callable(prior):
        raise TypeError(
            f"`prior` must be a function, such as `imaging.total_variation`; got {prior!r}."
        )
    image = as_array(image, "image")
    axes = spatial_axes(image.shape, channel_axis)
    check_finite(image, missing)
    if fidelity == "poisson":
        ignored = np.asarray(False) if missing is None else missing
        if count(lambda values, ignored: (values < 0) & ~ignored, image, ignored):
            raise ValueError(
                '`image` has negative values, but `fidelity="poisson"` models photon counts. '
                "Clip it at 0, or choose another fidelity."
            )

    observed = as_float(image)
    pedestal = None
    if psf is not None:
        psf = jnp.asarray(psf, observed.dtype)
        darkest = jax.lax.stop_gradient(observed).min(axes, keepdims=True)
        pedestal = jnp.zeros_like(darkest) if mode == "constant" else darkest
    return _Model(
        observed=observed if missing is None else jnp.where(missing, 0, observed),
        weight=as_weight(weight, observed.dtype),
        psf=None if psf is None else psf / jnp.sum(psf),
        pedestal=pedestal,
        missing=None if missing is None else jnp.asarray(missing),
        fidelity=fidelity,
        prior=prior,
        mode=mode,
        channel_axis=None if channel_axis is None else int(channel_axis),
    )


def _minimize(model: _Model, start: Array, solve_options: dict[str, Any]) -> Solution:
    for name in ("args", "has_aux", "jac"):
        if name in solve_options:
            raise TypeError(f"`{name}` is for an objective of your own: call `lmbm_jax.solve`.")
    settings = PICTURE_DEFAULTS | solve_options
    if model.fidelity == "poisson" and settings.get("bounds") is None:
        settings["bounds"] = (0.0, None)
    return solve(_objective, jax.lax.stop_gradient(start), args=(model,), **settings)
