"""What is known about JAX's operations, by name. A name that is absent is assumed to hide kinks."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These move, repeat or retype the entries of their floating inputs.
REARRANGING = _names("""
    broadcast_in_dim concatenate convert_element_type copy copy_p device_put dynamic_slice
    dynamic_update_slice layout_constraint mesh_cast name pad pvary reshape reshard rev
    sharding_constraint slice split squeeze stack tile transpose unstack
""")

LINEAR = REARRANGING | _names("""
    add add_any complex conj cumsum fft gather imag neg optimization_barrier real reduce_sum
    reduce_window_sum scatter scatter-add scatter-sub scatter_add select_n sub
""")

# Linear in each input while the others are held.
PRODUCTS = _names("""
    bcoo_dot_general bcsr_dot_general conv_general_dilated dot_general mul ragged_dot_general
""")

# Smooth, and finite wherever their inputs are, overflow aside.
_ENTIRE = _names("""
    asinh atan atanpi bessel_i0e bessel_i1e cos cosh cospi erf erfc exp exp2 exp2m1 expm1 fma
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

ELEMENTWISE = _ENTIRE | _RESTRICTED | _names("abs add convert_element_type max min mul neg sub")

# Each has a rule that fires whenever the operation can have a kink in x.
KINKED = _names("abs clamp hypot max min reduce_max reduce_min")

_REGULAR = LINEAR | PRODUCTS | _ENTIRE | _names("cumprod reduce_prod")

TOTAL = _REGULAR | KINKED | _names("cummax cummin sort stop_gradient top_k")

SMOOTH = (
    _REGULAR
    | _RESTRICTED
    | _names("""
        bcoo_todense cholesky cholesky_update cumlogsumexp scatter-mul symmetric_product
        triangular_solve tridiagonal_solve
    """)
)

# JAX's functions whose custom derivative only picks a slope at the kink. Their bodies are read.
LIBRARY_KINKED = _names("relu relu6")

# JAX's smooth functions with a custom derivative, whose bodies use kinks for accuracy alone.
LIBRARY_SMOOTH = _names("""
    _det _det_2x2 _det_3x3 _i0 _log_ndtr _logaddexp _logaddexp2 _logit _logsumexp_impl _ndtr
    _sinc_maclaurin _slogdet_lu _soft_sign _softmax _xlogx det exp1 expi expn i0 log1mexp log_ndtr
    logaddexp logaddexp2 logit soft_sign xlog1py xlogy
""")

# JAX's jitted functions that are taken whole. All but `hypot` are smooth.
LIBRARY_WHOLE = _names("_betaln _det det hypot ndtr sinc slogdet soft_sign")

LIBRARY = LIBRARY_KINKED | LIBRARY_SMOOTH
