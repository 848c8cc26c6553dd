"""How well predictions fit their outcomes: bins of predictors, the AUC and calibration."""
