# Scores each case of the folder's cases.tsv on its pooled rows, and writes the figures beside its data.
suppressMessages(for (name in c("pROC", "survival", "splines", "MASS")) library(name, character.only = TRUE))
folder <- commandArgs(TRUE)[1]
exactly <- glm.control(epsilon = 1e-14, maxit = 200)

predictor <- function(f, family, train, test) {
  environment(f) <- environment()
  if (is.null(family)) {
    fit <- coxph(update(f, . ~ . + strata(site)), train, weights = w, control = coxph.control(eps = 1e-11))
    X <- model.matrix(update(f, NULL ~ .), test)
    return(drop(X[, names(coef(fit)), drop = FALSE] %*% coef(fit)))
  }
  suppressWarnings(predict(glm(f, family, train, weights = w, control = exactly), test))
}

scores <- function(d, family) {
  if (is.null(family)) {
    slope <- coxph(Surv(days, y) ~ lp + strata(site, fold), d, weights = w, robust = FALSE)
    area <- concordance(Surv(days, y) ~ lp + strata(site, fold), d, weights = w, reverse = TRUE)$concordance
    return(list(concordance = c(area, NA), calibration_slope = c(coef(slope), sqrt(vcov(slope)))))
  }
  # The dispersion is taken at the estimates, where summary() takes it from the last step's working residuals.
  line <- function(f) {
    fit <- suppressWarnings(glm(f, family, d, weights = w, control = exactly))
    fit <- suppressWarnings(glm(f, family, d, weights = w, control = exactly, start = coef(fit)))
    fixed <- if (family$family == "binomial" || family$family == "poisson" || grepl("^Neg", family$family)) 1
    tail(summary(fit, dispersion = fixed)$coefficients, 1)[1:2]
  }
  found <- list(calibration_intercept = line(y ~ offset(lp)), calibration_slope = line(y ~ lp))
  squares <- weighted.mean((d$y - family$linkinv(d$lp))^2, d$w)
  if (family$family != "binomial") return(c(found, list(rmse = c(sqrt(squares), NA))))
  curve <- roc(rep(d$y, d$w), round(rep(d$lp, d$w), 9), levels = 0:1, direction = "<")
  c(found, list(auc = c(auc(curve), sqrt(var(curve, method = "delong"))), brier = c(squares, NA)))
}

cases <- read.delim(file.path(folder, "cases.tsv"), quote = "")
for (case in split(cases, seq_len(nrow(cases)))) {
  f <- as.formula(case$formula)
  family <- eval(parse(text = case$family))
  d <- read.csv(file.path(folder, paste0(case$seed, ".csv")), stringsAsFactors = TRUE)
  d <- d[complete.cases(d[all.vars(f)]), ]
  d$fold <- switch(case$how, folds = d$fold, sites = as.integer(d$site), stored = d$is_new)
  d$lp <- NA
  for (k in if (case$how == "stored") 1 else unique(d$fold)) {
    d$lp[d$fold == k] <- predictor(f, family, d[d$fold != k, ], d[d$fold == k, ])
  }
  d <- d[!is.na(d$lp), ]
  groups <- c(list(all = d), split(d, d$site))
  lines <- unlist(lapply(names(groups), function(group) {
    found <- scores(groups[[group]], family)
    sapply(names(found), function(name) paste(c(name, group, sprintf("%.15g", found[[name]])), collapse = "\t"))
  }))
  writeLines(lines, file.path(folder, paste0(case$seed, ".r")))
}
