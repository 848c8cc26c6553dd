"""Which persons a job's sums would show. These judge the numbers, and the gate decides what follows."""
