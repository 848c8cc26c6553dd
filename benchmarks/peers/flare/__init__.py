"""NVIDIA FLARE. Only `launch` is imported without it."""
