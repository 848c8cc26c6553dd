"""Cox's proportional hazards model, with a baseline hazard for each stratum of each site."""
