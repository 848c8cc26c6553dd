"""Hard limits. Each is checked before the memory that it bounds is allocated."""

MESSAGE_BYTES = 256 * 2**20
MESSAGE_NUMBERS = MESSAGE_BYTES // 8
COEFFICIENTS = 5_000_000
LEVELS = 10_000
AGENTS = 100_000
NAME_LENGTH = 200
FORMULA_TERMS = 2_000
FORMULA_LENGTH = 100_000
FORMULA_WORK = 1_000_000
"""Variables handled while a formula is expanded."""
EXPRESSION_PARTS = 200
"""Operators and functions in one term of a formula, or in `where`."""
CONSTANT_LIST = 1_000
NESTING = 20
POLYNOMIAL_DEGREE = 8
QUANTILES = 20
"""In one spline or `cut`. No polynomial has more constants."""

# Curvature matrices: always worth their cost up to NARROW coefficients, and possible up to MATRIX_WIDTH,
# as long as the server's copies, one for each agent, fit in MATRIX_BYTES.
NARROW = 1_000
MATRIX_WIDTH = 4_000
MATRIX_BYTES = 700 * 2**20

ANALYSES = 100
PRIVATE_ANALYSES = 20
"""They share one budget, and a site makes no release for less than a ten-thousandth of it."""
