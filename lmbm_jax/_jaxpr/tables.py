"""What is known about JAX's operations, by name. A name that is absent is assumed to hide kinks."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These move, repeat or retype the entries of their floating inputs.
REARRANGING = _names("""
    broadcast_in_dim concatenate convert_element_type copy copy_p device_put dynamic_slice
    dynamic_update_slice layout_constraint mesh_cast name pad pvary reshape reshard rev
    sharding_constraint slice split squeeze stack tile transpose unstack
""")

# These give the entries of a sparse matrix, and indices that follow from indices alone.
REINDEXING = _names("bcoo_sort_indices bcoo_spdot_general bcoo_sum_duplicates bcoo_transpose")

LINEAR = REARRANGING | _names("""
    add add_any bcoo_extract bcoo_sort_indices bcoo_sum_duplicates bcoo_todense bcoo_transpose
    bcsr_extract bcsr_todense complex conj coo_todense csr_todense cumsum fft gather imag neg
    optimization_barrier real reduce_sum reduce_window_sum scatter scatter-add scatter-sub
    scatter_add select_n sub
""")

# Linear in each input while the others are held.
PRODUCTS = _names("""
    bcoo_dot_general bcoo_dot_general_sampled bcoo_spdot_general bcsr_dot_general
    conv_general_dilated coo_matmat coo_matvec csr_matmat csr_matvec dot_general mul
    ragged_dot_general
""")

# Smooth, and finite wherever their inputs are, overflow aside.
_ENTIRE = _names("""
    asinh atan atanpi bessel_i1e cos cosh cospi erf erfc exp exp2 exp2m1 expm1 fma
    fmuladd logistic one_minus_square polynomial sin sinh sinpi square tanh
""")

# Smooth inside a domain, and NaN or infinite outside it.
_RESTRICTED = _names("""
    acos acosh acospi asin asinpi atanh cbrt digamma div erf_inv igamma igammac integer_pow lgamma
    log log1p log2 log2p1 polygamma pow regularized_incomplete_beta rsqrt sqrt tan tanpi zeta
""")

# These jump across a cut in the complex plane.
BRANCH_CUT = _names("acos acosh asin asinh atan atanh cbrt log log1p log2 pow rsqrt sqrt")

# These have a kink where a smooth input touches the edge of their domain, as acos(cos(x)) does.
FOLDING = _names("acos acosh acospi asin asinpi")

_SIMPLE = _names("abs add bessel_i0e convert_element_type max min mul neg sub")
ELEMENTWISE = _ENTIRE | _RESTRICTED | _SIMPLE

# Each has a rule that applies whenever the operation can have a kink in x.
KINKED = _names("abs bessel_i0e clamp hypot max min reduce_max reduce_min")

_REGULAR = LINEAR | PRODUCTS | _ENTIRE | _names("cumprod reduce_prod")

TOTAL = _REGULAR | KINKED | _names("cummax cummin sort stop_gradient top_k")

# Once smoothed, each has a finite second derivative wherever it has a finite first one. A real
# power does not: take x^1.5 at 0.
TWICE_DIFFERENTIABLE = TOTAL | _names("cond div input integer_pow log log1p rsqrt scan sqrt")

SMOOTH = (
    _REGULAR
    | _RESTRICTED
    | _names("""
        cholesky cholesky_update cumlogsumexp scatter-mul symmetric_product triangular_solve
        tridiagonal_solve
    """)
)

# JAX's functions whose custom derivative only picks a slope at the kink. Their bodies are read.
LIBRARY_KINKED = _names("relu relu6")

# JAX's smooth functions with a custom derivative, whose bodies use kinks for accuracy alone.
LIBRARY_SMOOTH = _names("""
    _dawsn _det _det_2x2 _det_3x3 _erfcx _expn _fresnel _hyp1f1 _i0 _log_ndtr _logaddexp _logaddexp2
    _logit _logsumexp_impl _ndtr _owens_t_impl _pinv _sinc_maclaurin _slogdet_lu _soft_sign
    _softmax _xlogx det exp1 expi expn fresnel hyp1f1 hyp2f1 i0 log1mexp log_ndtr logaddexp
    logaddexp2 logit poch sici soft_sign xlog1py xlogy zeta _hyp2f1 _i1 _ndtri _rel_entr gamma_real
""")

# JAX's jitted functions that are taken whole. All but `hypot` are smooth.
LIBRARY_WHOLE = _names("_betaln _det _lstsq det expm hypot ndtr sinc slogdet soft_sign squareplus")

# Those of either kind that mix entries, although their result may have the shape of their input.
LIBRARY_MIXING = _names("_pinv _softmax expm")

LIBRARY = LIBRARY_KINKED | LIBRARY_SMOOTH

# Those of the smooth functions that are finite wherever their inputs are, overflow aside.
LIBRARY_TOTAL = _names("""
    _dawsn _erfcx _i0 _log_ndtr _logaddexp _logaddexp2 _ndtr _soft_sign i0 log_ndtr logaddexp
    logaddexp2 ndtr sinc soft_sign
""")

# Functions that leave no call in a jaxpr, and are known by the stack that wrote an equation. The
# operations listed look like kinks or jumps, but only pick a formula for one smooth function.
PIECEWISE = {
    "_classification._multiclass_sparsemax_loss": _names("custom_jvp_call select_n"),
    "_self_supervised.ntxent": _names("select_n stop_gradient"),
    "betabinom.logpmf": _names("select_n"),
    "betaln.betaln": _names("max min select_n"),
    "cauchy.cdf": _names("atan2pi select_n"),
    "cauchy.logcdf": _names("atan2pi select_n"),
    "cauchy.ppf": _names("abs select_n"),
    "gamma.logpdf": _names("select_n"),
    "lax_numpy._interp": _names("select_n"),
    "pareto.logcdf": _names("select_n"),
    "pareto.ppf": _names("select_n"),
    "special._ndtr": _names("abs select_n"),
    "special._ndtri": _names("select_n sqrt"),
    "special.beta": _names("select_n"),
    "special.gamma": _names("select_n"),
    "special.i1": _names("abs"),
    "special.logsumexp": _names("abs stop_gradient"),
    "special.rel_entr": _names("select_n"),
    "truncnorm._log_gauss_mass": _names("select_n"),
    "truncnorm.logpdf": _names("custom_jvp_call library max min select_n stop_gradient"),
}

# Those of them whose infinite branch is still the edge of a domain, where its exponential jumps.
TRUNCATED = _names("truncnorm.logpdf")

# Those of them in which a formula that is not chosen may be NaN.
UNGUARDED = _names("""
    _classification._multiclass_sparsemax_loss _self_supervised.ntxent betaln.betaln
    truncnorm._log_gauss_mass
""")

# And those whose operations have a rule of their own, in `library.py`.
RECOGNIZED = PIECEWISE | {
    "_classification.kl_divergence": _names("mul"),
    "_ranking._safe_reduce": _names("select_n"),
    "binom.logpmf": _names("select_n"),
    "gamma.sf": _names("select_n"),
    "numerics.safe_norm": _names("select_n"),
    "numerics.safe_root_mean_squares": _names("select_n"),
    "special.boxcox": _names("select_n"),
    "special.boxcox1p": _names("select_n"),
    "special.logsumexp": PIECEWISE["special.logsumexp"] | {"mul"},
}
