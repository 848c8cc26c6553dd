"""Ordinal regression by proportional odds, with the signs of MASS's polr: logit P(y <= k) = threshold_k - x'b."""
