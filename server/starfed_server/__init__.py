"""The server: the scheduler on a real clock behind gRPC, its checkpoints, and a run's outputs."""
