"""The exact penalty method for constraints (Nocedal and Wright, 2006, chapter 17).

A penalty iteration minimizes f plus the ℓ1 penalty with fixed weights, and the weights are then
updated. Without smoothing, the method of multipliers estimates the multipliers first. If no
feasible point turns up, feasibility restoration minimizes the violation alone.
"""
