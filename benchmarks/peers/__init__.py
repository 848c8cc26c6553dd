"""Starfed beside Flower and NVIDIA FLARE, all as real processes; see docs/peers.md.

`plan` and `logistic` are also imported in the peers' own environments, so they need only NumPy.
"""
