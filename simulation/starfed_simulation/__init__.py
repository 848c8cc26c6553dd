"""The production scheduler and agents on a virtual clock, with seeded faults; and benchmarks."""
