source(file.path(dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))), "calls.R"))
suppressMessages(library(metafor))

# R has no test of separation: its estimate or error is then merely huge.
own_estimate <- function(rows, call) {
  fit <- fitted_to(rows, call)
  if (inherits(fit, "negbin") && fit$theta > 1e3) fit <- glm(f, poisson, d, weights = weights(fit), control = tight)
  is_by_class <- inherits(fit, "multinom")
  estimate <- if (is_by_class) coef(fit)["2", "sexm"] else coef(fit)[["sexm"]]
  error <- sqrt(diag(covariance_of(fit)))[[if (is_by_class) "2:sexm" else "sexm"]]
  is_linear <- inherits(fit, "lm") && family(fit)$link == "identity"
  if (is_linear || isTRUE(abs(estimate) < 10 && error < 30)) c(estimate, error) else c(NA, NA)
}

# Figures that can be 0 have another added, since they are compared as shares.
for_each_call(function(rows, call) {
  own <- sapply(split(rows, rows$site), own_estimate, call)
  unit <- mean(own[2, ], na.rm = TRUE)  # metafor's thresholds are absolute
  summary_by <- function(method) suppressWarnings(
    rma(own[1, ] / unit, sei = own[2, ] / unit, method = method, control = list(threshold = 1e-11, maxiter = 1e4, stepadj = 0.5))
  )
  fixed <- summary_by("EE")
  random <- summary_by("REML")
  figures <- list(estimates = c(own[1, ], unit * c(fixed$b, random$b)), errors = c(own[2, ], unit * c(fixed$se, random$se)))
  if (random$k < 2) return(figures)
  ends <- confint(random, control = list(tol = 1e-10, tau2.max = 1e6))$random["tau^2", c("ci.lb", "ci.ub")]
  tau2 <- unit^2 * (c(random$tau2, 0, ends) + random$se.tau2)
  c(figures, list(tau2 = tau2, i2 = random$I2 + 100, q = c(random$QE, random$QEp) + 1))
})
