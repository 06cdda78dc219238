"""The facts about floating point from which every rounding allowance is derived.

One operation changes its exact result by at most the unit roundoff times that result or, on
underflow, by at most half the smallest positive number. A sum of products in which no term passes
through more than n operations is therefore off by at most n u / (1 - n u) times the sum of the
terms' magnitudes, which is below 2 n u for any n in reach.
"""

ROUNDOFF_32 = 2.0**-24
ROUNDOFF_64 = 2.0**-53
SMALLEST_64 = 2.0**-1074
