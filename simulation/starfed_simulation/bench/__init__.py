"""`starfed bench`: methods by data sets by faults by seeds, scored from outside."""
