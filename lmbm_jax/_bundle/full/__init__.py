"""The method with a full matrix, for few variables. No step depends on the unit of any of them.

It takes serious steps and null steps, and aggregates, as Algorithm 1 does. With the metric held
whole, that is the variable metric bundle method from which the paper starts.
"""
