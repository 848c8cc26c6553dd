"""The passes that lead from a job to a plan, whichever way the sums are taken."""
