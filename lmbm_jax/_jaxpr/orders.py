"""Rules for operations that are made of many maxima: sorting, running extremes and pooling."""

import itertools
import math
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lmbm_jax._jaxpr import smoothing
from lmbm_jax._jaxpr.graph import Node
from lmbm_jax._jaxpr.rewriting import Rule, build, same_as

# The derivative of a smoothed sort stores every comparison. Larger sorts run as written.
_COMPARISONS = 2**22
_WINDOW = 64  # the most entries of a pooling window


def sorted_rule(node: Node) -> Rule | None:
    """Return the rule for the values that `sort` or `top_k` gives."""
    (operation,) = node.inputs
    z = operation.inputs[0]
    if len(operation.inputs) > 1 or not node.has(jnp.floating):
        return None
    params = operation.params
    axis = params["dimension"] if operation.name == "sort" else params["axis"]
    if z.shape[axis] == 1:
        return same_as(z)
    if z.size * len(_layers(z.shape[axis])) > _COMPARISONS:
        return None

    def pick(rising: Array) -> Array:
        if operation.name == "sort":
            return rising
        return lax.slice_in_dim(jnp.flip(rising, axis), 0, node.shape[axis], axis=axis)

    return Rule(
        (z,),
        lambda z: operation.function(z)[0],
        lambda mu, z: pick(_smoothed_sort(mu, z, axis)),
        lambda z: z - jnp.nanmean(z, axis, keepdims=True),
        z.size,
    )


def _layers(length: int) -> list[int]:
    """Return the layers of a bitonic sorting network (Batcher, 1968).

    In each layer, entry i is compared with entry i XOR the layer's number.
    """
    merges = range((length - 1).bit_length())
    return [n for k in merges for n in (2 ** (k + 1) - 1, *(2**j for j in reversed(range(k))))]


def _smoothed_sort(mu: Array, z: Array, axis: int) -> Array:
    """Sort by a network of smoothed maxima and minima.

    Each comparison keeps the sum of its pair, so the Jacobian is doubly stochastic.
    """
    places = lax.iota(np.int32, z.shape[axis])
    along = [-1 if each == axis else 1 for each in range(z.ndim)]

    def compare(z: Array, number: Array) -> tuple[Array, None]:
        partners = places ^ number
        paired = partners < len(places)
        other = jnp.take(z, jnp.where(paired, partners, places), axis, unique_indices=True)
        sign = jnp.where(partners < places, 1, -1).astype(z.dtype).reshape(along)
        extreme = sign * smoothing.maximum(mu, sign * z, sign * other)
        return jnp.where(paired.reshape(along), extreme, z), None

    # NaNs go last and affect no other entry. Where there is one, the maximum is NaN too.
    missing, top = jnp.isnan(z), lax.stop_gradient(jnp.max(z, axis, keepdims=True))
    numbers = jnp.array(_layers(len(places)), np.int32)
    rising = lax.scan(compare, jnp.where(missing, jnp.inf, z), numbers)[0]
    present = jnp.sum(~missing, axis, np.int32, keepdims=True)
    return jnp.where(places.reshape(along) < present, rising, top)


def running_rule(node: Node) -> Rule | None:
    """Return the rule for `cummax` and `cummin`."""
    if not node.has(jnp.floating):
        return None
    layout = {"axis": node.params["axis"], "reverse": node.params["reverse"]}
    if node.shape[node.params["axis"]] == 1:
        return same_as(node.inputs[0])
    largest = node.name == "cummax"
    exact, pair = (lax.cummax, smoothing.maximum) if largest else (lax.cummin, smoothing.minimum)
    return Rule(
        node.inputs,
        partial(exact, **layout),
        lambda mu, z: lax.associative_scan(partial(pair, mu), z, **layout),
        lambda z: jnp.diff(z, axis=node.params["axis"]),
        node.size,
    )


def pooling_rule(node: Node) -> Rule | None:
    """Return the rule for max or min pooling, as a reduction over shifted copies of the input."""
    params, largest = node.params, node.name == "reduce_window_max"
    window, strides = params["window_dimensions"], params["window_strides"]
    if math.prod(window) > _WINDOW or not node.has(jnp.floating):
        return None

    def copies(z: Array) -> Array:
        gaps = zip(params["padding"], params["base_dilation"], strict=True)
        blank = np.array(-np.inf if largest else np.inf, z.dtype)
        z = lax.pad(z, blank, [(*ends, dilation - 1) for ends, dilation in gaps])
        extent = (np.array(node.shape) - 1) * strides + 1
        starts = np.array(list(itertools.product(*map(range, window)))) * params["window_dilation"]
        return jnp.stack([lax.slice(z, i.tolist(), (i + extent).tolist(), strides) for i in starts])

    like = replace(node, shape=(math.prod(window), *node.shape))
    stacked = build("stack", copies, like, *node.inputs)
    name, function = ("reduce_max", jnp.max) if largest else ("reduce_min", jnp.min)
    return same_as(build(name, partial(function, axis=0), node, stacked, axes=(0,)))
