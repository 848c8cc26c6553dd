# cv.glmnet for each line of calls.tsv, at the penalties in NAME.lambda. It writes its figures to NAME.r.
suppressMessages({library(glmnet); library(survival)})
folder <- commandArgs(TRUE)[1]
d <- read.csv(file.path(folder, "pooled.csv"))
x <- model.matrix(~ age + weight + bmi + crp + dose + noise + arm, d)[, -1]
glmnet.control(fdev = 0, devmax = 1, epsnr = 1e-12, mxitnr = 100)
for (line in strsplit(readLines(file.path(folder, "calls.tsv")), "\t")) {
  lambda <- scan(file.path(folder, paste0(line[1], ".lambda")), quiet = TRUE)
  keys <- c(list(x = x, thresh = 1e-18, maxit = 1e6), eval(str2lang(paste0("list(", line[2], ")")), d))
  fit <- do.call(cv.glmnet, c(keys, list(foldid = d$fold, lambda = lambda)))
  own <- do.call(glmnet, c(keys[names(keys) != "type.measure"], list(nlambda = 20)))$lambda
  at <- function(s) unlist(lapply(c(coef(fit, s = s)), as.numeric))
  figures <- list(
    lambda = own, cvm = fit$cvm, cvsd = fit$cvsd, nonzero = fit$nzero, min = fit$lambda.min, se = fit$lambda.1se,
    at_min = at("lambda.min"), at_1se = at("lambda.1se")
  )
  text <- sapply(figures, function(each) paste(sprintf("%.17g", each), collapse = "\t"))
  writeLines(paste(names(figures), text, sep = "\t"), file.path(folder, paste0(line[1], ".r")))
}
