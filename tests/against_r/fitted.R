# For each line of the folder's calls.tsv: the propensity model by glm, and the outcome's by survey or survival.
suppressMessages(for (name in c("survey", "survival", "sandwich", "splines")) library(name, character.only = TRUE))
folder <- commandArgs(TRUE)[1]
tight <- glm.control(1e-13, 200)

figures_of <- function(d, propensity, weights, where, outcome, family) {
  ps <- glm(as.formula(propensity), binomial, d, control = tight, na.action = na.exclude)
  d$score <- fitted(ps)
  spelt <- function(text) gsub("fitted(ps)", "score", text, fixed = TRUE)
  d$w <- eval(parse(text = spelt(weights)), d)
  d <- d[which(eval(parse(text = spelt(where)), d) & !is.na(d$w)), ]
  f <- as.formula(spelt(outcome))
  n <- nrow(d)
  if (family == "cox") {
    fit <- coxph(update(f, . ~ . + strata(site)), d, weights = w, robust = TRUE, eps = 1e-11)
    errors <- sqrt(diag(vcov(fit)))
  } else {
    fit <- svyglm(f, svydesign(~1, weights = ~w, data = d), family = eval(parse(text = family)), control = tight)
    errors <- sqrt(diag(vcov(fit)) * (n - 1) / n) # survey multiplies the sandwich by n / (n - 1)
  }
  effective <- function(w) sum(w)^2 / sum(w^2)
  list(
    estimates = coef(fit), errors = errors, rows = n, effective_rows = effective(d$w),
    ess = c(effective(d$w), tapply(d$w, d$arm, effective)), before = balance(transform(d, w = 1)), after = balance(d)
  )
}

# The standardised differences of tableone's svyCreateTableOne, for two numbers and a factor of two levels.
balance <- function(d) {
  arms <- lapply(split(transform(d, male = 1 * (sex == "m")), d$arm), function(own) svydesign(~1, weights = ~w, data = own))
  sapply(c("age", "crp", "male"), function(name) {
    means <- sapply(arms, function(own) coef(svymean(reformulate(name), own)))
    variances <- if (name == "male") means * (1 - means) else sapply(arms, function(own) coef(svyvar(reformulate(name), own)))
    abs(diff(means)) / sqrt(mean(variances))
  })
}

for (line in strsplit(readLines(file.path(folder, "calls.tsv")), "\t")) {
  figures <- do.call(figures_of, c(list(read.csv(file.path(folder, paste0(line[1], ".csv")))), as.list(line[-1])))
  lines <- sapply(names(figures), function(name) paste(c(name, sprintf("%.17g", figures[[name]])), collapse = "\t"))
  writeLines(lines, file.path(folder, paste0(line[1], ".r")))
}
