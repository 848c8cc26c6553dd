"""Measurements of speed, memory and endurance. Run them from the clone: `python -m benchmarks.NAME`."""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
