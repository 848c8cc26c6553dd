"""The models. Each folder holds one: its loss, its sums at a site, how it is solved, and its report."""
