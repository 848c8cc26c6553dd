# What contrasts.R and heterogeneity.R share: the fits of the folder's calls.tsv, and their covariances.
suppressMessages(for (name in c("survival", "MASS", "nnet", "sandwich", "brglm2", "splines")) library(name, character.only = TRUE))
tight <- glm.control(epsilon = 1e-13, maxit = 300)

fitted_to <- function(d, call) {
  d <<- droplevels(transform(d, grade = factor(grade), band = factor(band)))
  suppressWarnings(eval(parse(text = call), globalenv()))
}

covariance_of <- function(fit) {
  if (inherits(fit, "coxph")) {
    own <- if (robust) fit$var else fit$naive.var
    return(structure(own, dimnames = list(names(coef(fit)), names(coef(fit)))))
  }
  if (!robust) return(vcov(fit))
  groups <- if (clustered) d[names(fitted(fit)), "patient"] else seq_len(nobs(fit))
  vcovCL(fit, groups, type = "HC0", cadjust = FALSE)
}

# Writes each call's figures beside its data, one kind a line.
for_each_call <- function(figures_of) {
  folder <- commandArgs(TRUE)[1]
  for (line in strsplit(readLines(file.path(folder, "calls.tsv")), "\t")) {
    rows <- read.csv(file.path(folder, paste0(line[1], ".csv")))
    rows <- transform(rows, w = as.numeric(w), t = (year - 2012) / 5, moment = (stamp - 1.7e9) / 1e6)
    figures <- Filter(length, figures_of(rows, line[2]))
    lines <- sapply(names(figures), function(name) paste(c(name, sprintf("%.17g", figures[[name]])), collapse = "\t"))
    writeLines(lines, file.path(folder, paste0(line[1], ".r")))
  }
}
