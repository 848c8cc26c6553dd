# Fits each call of the folder's calls.tsv by polr, and writes the figures beside its data, one kind a line.
suppressMessages(for (name in c("MASS", "sandwich", "splines")) library(name, character.only = TRUE))
folder <- commandArgs(TRUE)[1]

# polr's optimiser and its differenced Hessian fail on raw scales, so it gets orthonormal columns.
figures_of <- function(f, d, weighted) {
  frame <- model.frame(f, d)
  X <- model.matrix(f, frame)[, -1, drop = FALSE]
  to_raw <- sqrt(nrow(X)) * backsolve(qr.R(qr(scale(X, scale = FALSE), tol = 0)), diag(ncol(X)))
  Z <- scale(X, scale = FALSE) %*% to_raw
  y <- droplevels(factor(model.response(frame)))
  w <- if (weighted) d[rownames(frame), "w"] else rep(1, nrow(X))
  o <- if (is.null(model.offset(frame))) rep(0, nrow(X)) else model.offset(frame)
  start <- c(rep(0, ncol(X)), qlogis(cumsum(tapply(w, y, sum))[-nlevels(y)] / sum(w)) + mean(o))
  for (again in 1:3) {
    fit <- polr(y ~ Z + offset(o), weights = w, start = start, Hess = TRUE, control = list(reltol = 1e-16, maxit = 2000))
    start <- c(coef(fit), fit$zeta)
  }
  cuts <- length(fit$zeta)
  map <- rbind(cbind(to_raw, matrix(0, ncol(X), cuts)), cbind(rep(1, cuts) %*% (colMeans(X) %*% to_raw), diag(cuts)))
  errors <- function(covariance) sqrt(diag(map %*% covariance %*% t(map)))
  list(
    estimates = drop(map %*% start), errors = errors(vcov(fit)), deviance = deviance(fit), aic = AIC(fit),
    robust = if (!weighted && all(o == 0)) errors(sandwich(fit)), kept = as.numeric(rownames(frame)) - 1,
    null_deviance = if (all(o == 0)) deviance(polr(y ~ 1, weights = w)), chances = t(fitted(fit))
  )
}

for (line in strsplit(readLines(file.path(folder, "calls.tsv")), "\t")) {
  d <- read.csv(file.path(folder, paste0(line[1], ".csv")))
  figures <- Filter(length, suppressWarnings(eval(parse(text = line[2]))))
  lines <- sapply(names(figures), function(name) paste(c(name, sprintf("%.17g", figures[[name]])), collapse = "\t"))
  writeLines(lines, file.path(folder, paste0(line[1], ".r")))
}
