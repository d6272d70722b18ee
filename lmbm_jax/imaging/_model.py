"""One restoration problem, a fidelity plus a weighted prior, and how it is handed to `solve`."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from lmbm_jax._api.solution import Solution
from lmbm_jax._api.solve import solve
from lmbm_jax._problem.objective import Hinted, Hints
from lmbm_jax.imaging import _ties
from lmbm_jax.imaging._fidelities import l1_fidelity, l2_fidelity, poisson_fidelity
from lmbm_jax.imaging._inputs import (
    Spacing,
    as_float,
    as_spacing,
    as_weight,
    check_finite,
    count,
    is_concrete,
)
from lmbm_jax.imaging._operators import Mode, convolve

Fidelity = Literal["l2", "l1", "poisson"]
Prior = Callable[..., Float[Array, ""]]
Forward = Callable[[Array], Array]

# The settings of `solve` that suit a picture.
PICTURE_DEFAULTS: dict[str, Any] = {"tol": 1e-4, "memory": 5}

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
    hints: ClassVar[Hints] = Hints(max_dense=1024, averages_ties=True)

    observed: Inexact[Array, "..."]  # 0 where missing
    missing: Bool[Array, "..."] | None
    forward: Forward | None  # None is the identity
    weight: Float[Array, ""]
    prior: Prior
    spacing: Float[Array, " axes"] | None
    fidelity: Fidelity = eqx.field(static=True)
    channel_axis: int | None = eqx.field(static=True)
    tie: Float[Array, ""] | None = None  # the strength of the term that breaks ties

    def __call__(self, image: Array) -> Float[Array, ""]:
        whole = self.keep_known(image)
        misfit = FIDELITIES[self.fidelity](self.predict(whole), self.observed, mask=self.missing)
        penalty = self._factor * self.roughness(whole)
        return (
            misfit.astype(self.weight.dtype) + penalty + self.tether(image) + self.tiebreak(whole)
        )

    @property
    def is_inpainting(self) -> bool:
        return self.forward is None and self.missing is not None

    @property
    def has_loose_pixels(self) -> bool:
        """Whether the prior alone may decide some of the image."""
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
        if self.spacing is None:
            return self.prior(image, channel_axis=self.channel_axis)
        return self.prior(image, channel_axis=self.channel_axis, spacing=self.spacing)

    def keep_known(self, image: Array) -> Array:
        """Put back the known pixels when inpainting with weight 0."""
        return jnp.where(self._is_kept, self.observed, image) if self.is_inpainting else image

    def tether(self, image: Array) -> Float[Array, ""] | float:
        """Holds the variables that `keep_known` ignores, and is 0 unless bounds have moved them.

        Left loose, they would make the minimizer not unique, and so its derivative NaN.
        """
        if not self.is_inpainting:
            return 0.0
        return l2_fidelity(image, jax.lax.stop_gradient(self.observed), mask=~self._is_kept)

    def tiebreak(self, image: Array) -> Float[Array, ""] | float:
        if self.tie is None:
            return 0.0
        return self._factor * self.tie * _ties.stretching(image, self.channel_axis)

    @property
    def _factor(self) -> Float[Array, ""]:
        return jnp.where(self.weight == 0, 1, self.weight) if self.is_inpainting else self.weight

    @property
    def _is_kept(self) -> Bool[Array, "..."]:
        assert self.missing is not None
        return ~self.missing & (self.weight == 0)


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
    settings = PICTURE_DEFAULTS | solve_options
    is_light = model.fidelity == "poisson" and not jnp.iscomplexobj(start)
    if is_light and settings.get("bounds") is None:
        settings["bounds"] = (0.0, None)
    start = jax.lax.stop_gradient(start)
    traced = [leaf for leaf in jax.tree.leaves(model) if not is_concrete(leaf)]
    if traced and model.has_loose_pixels:
        inputs = [leaf for leaf in traced if eqx.is_inexact_array(leaf)]
        model = replace(
            model, tie=_ties.strength(model.roughness, start, model.channel_axis, inputs)
        )

    solution = solve(model, start, **settings)
    image = model.keep_known(solution.x)
    fun = solution.fun - model.tiebreak(image)
    if settings.get("bounds") is not None:
        fun -= model.tether(solution.x)
    return replace(solution, x=image, fun=fun)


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
