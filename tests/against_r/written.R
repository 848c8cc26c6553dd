# Runs each call of the folder's calls.tsv, and writes the fit's figures beside its data, one kind a line.
suppressMessages(for (name in c("survival", "MASS", "sandwich", "brglm2", "splines")) library(name, character.only = TRUE))
folder <- commandArgs(TRUE)[1]
tight <- glm.control(epsilon = 1e-13, maxit = 300)

wald <- function(fit, covariance, columns) {
  sapply(columns, function(at) drop(coef(fit)[at] %*% solve(cov2cor(covariance[at, at, drop = FALSE]) *
    tcrossprod(sqrt(diag(covariance))[at]), coef(fit)[at], tol = 0)))
}

of_cox <- function(fit) {
  plain <- fit
  plain$var <- fit$naive.var
  # On raw scales cox.zph may find its own matrix singular.
  tests <- tryCatch(cox.zph(plain, transform = time)$table[, "chisq"], error = function(e) NULL)
  list(
    errors = sqrt(diag(fit$naive.var)), robust = sqrt(diag(fit$var)), rows = fit$n, events = fit$nevent,
    log_likelihood = fit$loglik[2], aic = AIC(fit), concordance = fit$concordance["concordance"], trends = tests,
    null_log_likelihood = fit$loglik[1], wald = wald(fit, if (clustered) fit$var else fit$naive.var, fit$assign)
  )
}

of_glm <- function(fit) {
  if (inherits(fit, "brglmFit")) return(list(errors = sqrt(diag(vcov(fit))), rows = nobs(fit), predictions = fitted(fit)))
  groups <- if (clustered) d[names(fitted(fit)), "patient"] else seq_len(nobs(fit))
  robust <- vcovCL(fit, groups, type = "HC0", cadjust = FALSE)
  term <- attr(model.matrix(fit), "assign")
  columns <- split(seq_along(term)[term > 0], term[term > 0])
  # glm.nb's own standard error of theta is that of the step before its last.
  theta <- if (!is.null(fit$theta)) theta.ml(fit$y, fitted(fit), weights = weights(fit), limit = 100, eps = 1e-9)
  list(
    errors = sqrt(diag(vcov(fit))), robust = sqrt(diag(robust)), rows = nobs(fit), deviance = deviance(fit),
    null_deviance = fit$null.deviance, aic = AIC(fit), dispersion = summary(fit)$dispersion, theta = fit$theta,
    theta_standard_error = attr(theta, "SE"), predictions = fitted(fit),
    wald = wald(fit, if (clustered) robust else vcov(fit), columns)
  )
}

for (line in strsplit(readLines(file.path(folder, "calls.tsv")), "\t")) {
  d <- read.csv(file.path(folder, paste0(line[1], ".csv")))
  d$w <- as.numeric(d$w)
  figures <- try(suppressWarnings({
    fit <- eval(parse(text = line[2]))
    kept <- as.numeric(rownames(model.frame(fit))) - 1
    c(list(estimates = coef(fit), kept = kept), if (inherits(fit, "coxph")) of_cox(fit) else of_glm(fit))
  }), silent = TRUE)
  if (inherits(figures, "try-error")) {
    cat("R fails on seed", line[1], figures)
    figures <- list()
  }
  figures <- Filter(function(values) length(values) && !all(is.na(values)), figures)
  lines <- sapply(names(figures), function(name) paste(c(name, sprintf("%.17g", figures[[name]])), collapse = "\t"))
  writeLines(as.character(lines), file.path(folder, paste0(line[1], ".r")))
}
