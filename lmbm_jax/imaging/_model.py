"""A restoration problem is a fidelity plus a weighted prior, and is handed to `solve` here."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, PyTree

from lmbm_jax._api.solution import Solution
from lmbm_jax._api.solve import solve
from lmbm_jax._problem.objective import Hinted, Hints
from lmbm_jax.imaging import _fields, _ties
from lmbm_jax.imaging._fidelities import l1_fidelity, l2_fidelity, poisson_fidelity
from lmbm_jax.imaging._inputs import (
    Spacing,
    as_float,
    as_spacing,
    as_weight,
    check_finite,
    count,
)
from lmbm_jax.imaging._operators import Mode, convolve, squared
from lmbm_jax.imaging._priors import dct_sparsity, unwrapped
from lmbm_jax.imaging._warm_start import better_start

Fidelity = Literal["l2", "l1", "poisson"]
Prior = Callable[..., Float[Array, ""]]
Forward = Callable[[Array], Array]

# The settings of `solve` that suit a picture.
PICTURE_DEFAULTS: dict[str, Any] = {"tol": 1e-4, "memory": 5}
# In denoising, the estimated error overstates the true one by so much that this gives 4 digits,
# and more pairs save no steps.
DENOISING = {"tol": 5e-4, "memory": 2}
# `dct_sparsity` has many local minima. More digits of one of them do not improve the picture, and
# Newton steps are slow among them.
DCT_DEFAULTS = {"tol": 3e-3, "memory": 5, "metric": "limited"}

FIDELITIES = {"l2": l2_fidelity, "l1": l1_fidelity, "poisson": poisson_fidelity}


class Blur(eqx.Module):
    """The forward operator of deblurring."""

    psf: Float[Array, "..."]  # sums to 1
    pedestal: Inexact[Array, "..."]  # a level for each channel that the blur leaves as it is
    mode: Mode = eqx.field(static=True)
    axes: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, image: Array) -> Array:
        # Blurring only the rest keeps rounding in scale with the contrast, and a flat image exact.
        return self.pedestal + convolve(image - self.pedestal, self.psf, self.mode, self.axes)


class Model(Hinted):
    """The objective. Its arrays are traced, so new data does not compile again."""

    # Pixels are alike, so beyond 32 × 32 a diagonal takes fewer products than a dense Hessian.
    hints: ClassVar[Hints] = Hints(max_dense=1024)

    observed: Inexact[Array, "..."]  # 0 where missing
    missing: Bool[Array, "..."] | None
    forward: Forward | None  # None is the identity
    weight: Float[Array, ""]
    prior: Prior
    spacing: Float[Array, " axes"] | None
    fidelity: Fidelity = eqx.field(static=True)
    channel_axis: int | None = eqx.field(static=True)
    field: Inexact[Array, "axes ..."] | None = None  # of a prior that has one; None stands for 0

    def __call__(self, image: Array) -> Float[Array, ""]:
        whole = self.keep_known(image)
        misfit = FIDELITIES[self.fidelity](self.predict(whole), self.observed, mask=self.missing)
        penalty = self._factor * self.roughness(whole)
        return misfit.astype(self.weight.dtype) + penalty + self.known_pixel_penalty(image)

    def regularized(self, x0: Array) -> Callable[[Array], Float[Array, ""]] | None:
        if not self.has_loose_pixels:
            return None
        factor = self.tikhonov_factor(x0)
        return lambda u: self(u) + factor * self.dirichlet_energy(u)

    def tikhonov_factor(self, x0: Array) -> Float[Array, ""]:
        return self._factor * _ties.strength(self.roughness, x0, self.channel_axis)

    def dirichlet_energy(self, image: Array) -> Float[Array, ""]:
        return _ties.dirichlet_energy(self.keep_known(image), self.channel_axis)

    @property
    def is_inpainting(self) -> bool:
        return self.forward is None and self.missing is not None

    @property
    def has_loose_pixels(self) -> bool:
        """Return whether the prior alone may decide some of the image."""
        if isinstance(self.forward, Blur) and self.missing is None:
            return self.forward.mode == "valid"
        return self.forward is not None or self.missing is not None

    def predict(self, image: Array) -> Array:
        if self.forward is None:
            return image
        predicted = self.forward(image)
        if getattr(predicted, "shape", None) != self.observed.shape:
            raise ValueError(
                f"`forward` must return one array with the shape of `data`, {self.observed.shape}; "
                f"got {jax.tree.map(jnp.shape, predicted)}."
            )
        if jnp.iscomplexobj(self.observed) and not jnp.iscomplexobj(predicted):
            raise TypeError(
                "`data` is complex, but `forward` returns real numbers, so it cannot explain them. "
                "For a complex image, pass a complex `start`."
            )
        return predicted

    def roughness(self, image: Array) -> Float[Array, ""]:
        keywords = {} if self.spacing is None else {"spacing": self.spacing}
        if _fields.has_field(self.prior):
            keywords["field"] = self.zero_field(image) if self.field is None else self.field
        return self.prior(image, channel_axis=self.channel_axis, **keywords)

    def zero_field(self, image: Array) -> Inexact[Array, "axes ..."]:
        return jnp.stack([jnp.zeros_like(image)] * (image.ndim - (self.channel_axis is not None)))

    def keep_known(self, image: Array) -> Array:
        """Put back the known pixels when inpainting with weight 0."""
        return jnp.where(self._is_kept, self.observed, image) if self.is_inpainting else image

    def known_pixel_penalty(self, image: Array) -> Float[Array, ""] | float:
        """Return a quadratic term that fixes the variables which `keep_known` ignores.

        It is 0 unless bounds have moved them. Without it the minimizer would not be unique, and its
        derivative would be NaN.
        """
        if not self.is_inpainting:
            return 0.0
        return l2_fidelity(image, jax.lax.stop_gradient(self.observed), mask=~self._is_kept)

    @property
    def _factor(self) -> Float[Array, ""]:
        return jnp.where(self.weight == 0, 1, self.weight) if self.is_inpainting else self.weight

    @property
    def _is_kept(self) -> Bool[Array, "..."]:
        assert self.missing is not None
        return ~self.missing & (self.weight == 0)


class WithField(Hinted):
    """The objective as a function of the image and of its prior's field."""

    hints: ClassVar[Hints] = Model.hints

    model: Model

    def __call__(self, pair: _fields.Pair) -> Float[Array, ""]:
        return replace(self.model, field=pair[1])(pair[0])

    def regularized(self, x0: _fields.Pair) -> Callable[[_fields.Pair], Float[Array, ""]]:
        """Return the objective with a Tikhonov term on the image and on the field.

        No data fixes the field, so it may not be unique even where the image is.
        """
        factor = self.model.tikhonov_factor(x0[0])
        return lambda pair: (
            self(pair) + factor * (self.model.dirichlet_energy(pair[0]) + jnp.sum(squared(pair[1])))
        )


def build(
    data: Array | np.ndarray,
    missing: Array | np.ndarray | None,
    weight: ArrayLike | str,
    fidelity: Fidelity,
    prior: Prior,
    channel_axis: int | None,
    spacing: Spacing,
    *,
    spatial_ndim: int,
    image_dtype: Any = None,
) -> Model:
    """Check the arguments that all calls share, and convert every array.

    `image_dtype` is given when the data is not itself an image. "auto" is left for later, as 1.
    """
    name = "image" if image_dtype is None else "data"
    if not isinstance(fidelity, str) or fidelity not in FIDELITIES:
        raise ValueError(f"`fidelity` must be one of {list(FIDELITIES)}; got {fidelity!r}.")
    _check_prior(prior, spacing)
    check_finite(data, missing, name)
    if fidelity == "poisson":
        _check_counts(data, missing, name)
    observed = as_float(data, name)
    dtype = observed.dtype if image_dtype is None else image_dtype
    return Model(
        observed=observed if missing is None else jnp.where(missing, 0, observed),
        missing=None if missing is None else jnp.asarray(missing),
        forward=None,
        weight=as_weight(1.0 if is_automatic(weight) else weight, dtype),
        prior=prior,
        spacing=as_spacing(spacing, spatial_ndim, dtype),
        fidelity=fidelity,
        channel_axis=None if channel_axis is None else int(channel_axis),
    )


def is_automatic(weight: ArrayLike | str) -> bool:
    return isinstance(weight, str) and weight == "auto"


def minimize(model: Model, start: Array, solve_options: dict[str, Any]) -> Solution:
    for name in ("args", "has_aux", "jac"):
        if name in solve_options:
            raise TypeError(f"`{name}` is for an objective of your own: call `lmbm_jax.solve`.")
    is_denoising = model.forward is None and model.missing is None
    settings = defaults(model.prior, is_denoising) | solve_options
    is_light = model.fidelity == "poisson" and not jnp.iscomplexobj(start)
    if is_light and settings.get("bounds") is None:
        settings["bounds"] = (0.0, None)
    start = jax.lax.stop_gradient(start)
    if _fields.has_field(model.prior):
        pair = start, model.zero_field(start)
        solution = _solve(WithField(model), pair, _fields.for_pair(settings))
        solution = replace(solution, x=solution.x[0], aux={"field": solution.x[1]})
    else:
        solution = _solve(model, start, settings)
    image, fun = model.keep_known(solution.x), solution.fun
    if settings.get("bounds") is not None:
        fun -= model.known_pixel_penalty(solution.x)
    return replace(solution, x=image, fun=fun)


def _solve(f: Model | WithField, start: PyTree, settings: dict[str, Any]) -> Solution:
    return solve(f, better_start(f, start, settings.get("warm_start")), **settings)


def defaults(prior: Prior, is_denoising: bool) -> dict[str, Any]:
    if unwrapped(prior) is dct_sparsity:
        return DCT_DEFAULTS
    return DENOISING if is_denoising else PICTURE_DEFAULTS


def _check_prior(prior: Prior, spacing: Spacing) -> None:
    if not callable(prior):
        raise TypeError(
            f"`prior` must be a function, such as `imaging.total_variation`; got {prior!r}."
        )
    if spacing is None:
        return
    try:
        inspect.signature(prior).bind_partial(spacing=spacing)
    except TypeError:
        raise TypeError(
            "With `spacing`, the prior is called as `prior(u, channel_axis=..., spacing=...)`, "
            f"but {prior!r} has no such parameter."
        ) from None


def _check_counts(data: Array | np.ndarray, missing: Array | np.ndarray | None, name: str) -> None:
    if np.iscomplexobj(data):
        raise TypeError(f'`{name}` is complex, but `fidelity="poisson"` models photon counts.')
    ignored = np.asarray(False) if missing is None else missing
    if count(lambda values, ignored: (values < 0) & ~ignored, data, ignored):
        raise ValueError(
            f'`{name}` has negative values, but `fidelity="poisson"` models photon counts. '
            "Clip it at 0, or choose another fidelity."
        )
