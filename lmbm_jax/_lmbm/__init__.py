"""The limited memory bundle method, for any oracle and any metric.

M. Haarala, K. Miettinen and M. M. Mäkelä, "Limited memory bundle method for large-scale nonsmooth
optimization: convergence analysis". Equation, step and lemma numbers are that paper's.
"""
