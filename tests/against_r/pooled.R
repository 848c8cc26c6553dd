# For each line of the folder's list.tsv, writes R's design matrix and its fit beside the data.
folder <- commandArgs(TRUE)[1]
problems <- read.delim(file.path(folder, "list.tsv"), stringsAsFactors = FALSE)
digits <- function(values) paste(sprintf("%.17g", values), collapse = "\t")
for (at in seq_len(nrow(problems))) {
  problem <- problems[at, ]
  d <- read.csv(file.path(folder, paste0(problem$seed, ".csv")))
  X <- model.matrix(as.formula(problem$formula), d)
  w <- if (problem$weighted) d$w else rep(1, nrow(d))
  estimates <- errors <- rep(NaN, ncol(X))
  deviance <- NaN
  try(suppressWarnings({
    if (problem$loss == "squared") {
      fit <- lm(d$y ~ 0 + X, weights = w)
    } else {
      family <- if (problem$loss == "logistic") binomial() else poisson()
      fit <- glm(d$y ~ 0 + X, family, weights = w, maxit = 100)
      # glm's standard errors are those of the step before its last, so it takes one more.
      fit <- glm(d$y ~ 0 + X, family, weights = w, etastart = fit$linear.predictors)
    }
    kept <- !is.na(coef(fit))
    errors[kept] <- coef(summary(fit))[, 2]
    estimates[kept] <- coef(fit)[kept]
    deviance <- deviance(fit)
  }), silent = TRUE)
  lines <- c(paste(colnames(X), collapse = "\t"), digits(deviance), digits(estimates), digits(errors), apply(X, 1, digits))
  writeLines(lines, file.path(folder, paste0(problem$seed, ".r")))
}
