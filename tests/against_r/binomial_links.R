# Fits each call of the folder's calls.tsv, and writes the figures beside its data, one kind a line.
suppressMessages(for (name in c("sandwich", "splines")) library(name, character.only = TRUE))
folder <- commandArgs(TRUE)[1]

# glm needs a start, and can cycle or stop short where the maximum is inside. So a barrier method finds the maximum on
# orthonormal columns, and glm begins there.
best_within_range <- function(X, y, w, o, family) {
  Q <- qr.Q(decomposition <- qr(X, tol = 0))
  at_start <- if (family$link == "log") -1 - max(o) else 0.5
  b <- drop(crossprod(Q, rep(at_start, nrow(X))))
  for (pull in 10^(-1:-11)) {
    up <- w * y + pull * (family$link != "log")
    down <- w * (1 - y) + pull
    chances <- function(b) if (family$link == "log") exp(drop(Q %*% b) + o) else drop(Q %*% b) + o
    loss <- function(p) if (all(p > 0 & p < 1)) -sum(up * log(p) + down * log1p(-p)) else Inf
    for (turn in 1:60) {
      p <- chances(b)
      slope <- if (family$link == "log") down * p / (1 - p) - up else down / (1 - p) - up / p
      curvature <- if (family$link == "log") down * p / (1 - p)^2 else down / (1 - p)^2 + up / p^2
      step <- -solve(crossprod(Q * sqrt(curvature)), gradient <- crossprod(Q, slope), tol = 0)
      gain <- -sum(gradient * step)
      while (loss(chances(b + step)) > loss(p) + 1e-11) step <- step / 2
      b <- b + drop(step)
      if (gain < 1e-6 * pull) break
    }
  }
  p <- chances(b)
  list(start = backsolve(qr.R(decomposition), b), room = if (family$link == "log") min(1 - p) else min(p, 1 - p))
}

figures_of <- function(f, d, family) {
  environment(f) <- environment()
  plain <- glm(f, binomial, d, weights = w, x = TRUE)
  o <- if (is.null(plain$offset)) 0 else plain$offset
  best <- best_within_range(plain$x, plain$y, plain$prior.weights, o, family)
  if (best$room < 1e-8) return(list())
  fit <- glm(f, family, d, weights = w, start = best$start, control = list(maxit = 1))
  list(
    estimates = coef(fit), errors = sqrt(diag(vcov(fit))), robust = sqrt(diag(sandwich(fit))), aic = AIC(fit),
    deviance = deviance(fit), null_deviance = if (all(o == 0)) fit$null.deviance, predictions = fitted(fit),
    dispersion = summary(fit)$dispersion, kept = as.numeric(names(fitted(fit))) - 1
  )
}

for (line in strsplit(readLines(file.path(folder, "calls.tsv")), "\t")) {
  d <- read.csv(file.path(folder, paste0(line[1], ".csv")))
  figures <- Filter(function(each) length(each) && !anyNA(each), suppressWarnings(eval(parse(text = line[2]))))
  lines <- sapply(names(figures), function(name) paste(c(name, sprintf("%.17g", figures[[name]])), collapse = "\t"))
  writeLines(as.character(lines), file.path(folder, paste0(line[1], ".r")))
}
