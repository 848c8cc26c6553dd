# For each line of the folder's calls.tsv: margins by the formulas of marginaleffects, written beside the data.
suppressMessages(for (name in c("MASS", "sandwich", "splines")) library(name, character.only = TRUE))
folder <- commandArgs(TRUE)[1]
tight <- glm.control(epsilon = 1e-13, maxit = 300)

# Each kind of fit gives its parameters, their covariance, its rows' weights, and its means from a design.
of_glm <- function(fit, is_robust) {
  force(fit)
  groups <- if (clustered) d[names(fitted(fit)), "patient"] else seq_len(nobs(fit))
  # This is vcovCL's HC0, multiplied in an order that keeps its digits on raw scales.
  sandwich <- function() crossprod(rowsum(estfun(fit) %*% bread(fit), groups)) / nobs(fit)^2
  covariance <- if (is_robust || clustered) sandwich() else vcov(fit)
  means <- function(theta, X, offset) matrix(fit$family$linkinv(drop(X %*% theta) + offset))
  list(fit = fit, theta = coef(fit), covariance = covariance, weights = fit$prior.weights, means = means)
}

# The optimisers of polr and multinom stop too early, so Newton's steps maximise their likelihoods here.
by_classes <- function(f, is_ordinal) {
  fit <- lm(f, d, x = TRUE)
  y <- as.integer(factor(model.response(model.frame(fit))))
  w <- d[rownames(fit$x), "w"]
  cuts <- max(y) - 1
  means <- function(theta, X, offset) {
    if (!is_ordinal) return((odds <- exp(cbind(0, X %*% matrix(theta, ncol = cuts)))) / rowSums(odds))
    below <- plogis(outer(-drop(X %*% c(0, theta[-(1:cuts)])) - offset, theta[1:cuts], "+"))
    cbind(below, 1) - cbind(0, below)
  }
  offset <- if (is.null(fit$offset)) 0 else fit$offset
  is_class <- outer(y, 1:max(y), "==")
  theta <- if (is_ordinal) c(qlogis(1:cuts / max(y)), rep(0, ncol(fit$x) - 1)) else rep(0, cuts * ncol(fit$x))
  sizes <- sqrt(colMeans(fit$x^2))
  sizes <- if (is_ordinal) c(rep(1, cuts), sizes[-1]) else rep(sizes, cuts)
  score <- function(theta) {
    chances <- means(theta, fit$x, offset)
    if (!is_ordinal) return(c(crossprod(fit$x, w * (is_class - chances)[, -1])) / sizes)
    below <- chances %*% outer(1:max(y), 1:cuts, "<=")
    by_cut <- w * below * (1 - below) * (is_class[, 1:cuts] - is_class[, -1]) / rowSums(chances * is_class)
    c(colSums(by_cut), -crossprod(fit$x[, -1], rowSums(by_cut))) / sizes
  }
  for (turn in 1:8) {
    information <- -slopes_of(score, theta, diag(1 / sizes), 1e-5)
    theta <- theta + solve(information, score(theta)) / sizes
  }
  list(fit = fit, theta = theta, covariance = solve(information) / outer(sizes, sizes), weights = w, means = means)
}

slopes_of <- function(f, theta, directions, step) {
  apply(directions, 2, function(along) (f(theta + step * along) - f(theta - step * along)) / (2 * step))
}

margins_of <- function(model, variable, values, wts) {
  rows <- d[rownames(model.frame(model$fit)), ]
  w <- if (wts) model$weights else rep(1, nrow(rows))
  form <- delete.response(terms(model$fit))
  average_at <- function(value) {
    # The rows as they are follow, so that factor() finds every level.
    both <- rbind(rows, rows)
    both[own <- seq_len(nrow(rows)), variable] <- value
    frame <- model.frame(form, both, xlev = model$fit$xlevels)
    X <- model.matrix(form, frame)[own, ]
    offset <- if (is.null(model.offset(frame))) 0 else model.offset(frame)[own]
    function(theta) colSums(w * model$means(theta, X, offset)) / sum(w)
  }
  # Steps of a fraction of a standard error, along the covariance's root, suit every scale.
  errors <- sqrt(diag(model$covariance))
  parts <- eigen(cov2cor(model$covariance), symmetric = TRUE)
  root <- errors * parts$vectors %*% diag(sqrt(pmax(parts$values, 0)))
  line <- function(statistic, at, f) {
    gradient <- matrix(slopes_of(f, model$theta, root, 1e-3), ncol = ncol(root))
    sprintf("%s\t%d\t%d\t%.17g\t%.17g", statistic, at, seq_len(nrow(gradient)), f(model$theta), sqrt(rowSums(gradient^2)))
  }
  is_number <- is.numeric(rows[[variable]])
  means <- lapply(if (is_number) as.numeric(values) else values, average_at)
  lines <- lapply(seq_along(means), function(at) c(
    line("mean", at, means[[at]]),
    if (!is_number) line("difference", at, function(theta) means[[at]](theta) - means[[1]](theta)),
    if (!is_number) line("ratio", at, function(theta) means[[at]](theta) / means[[1]](theta))
  ))
  if (!is_number) return(unlist(lines))
  step <- 1e-4 * sd(rows[[variable]], na.rm = TRUE)
  sides <- lapply(c(-step, step), function(each) average_at(rows[[variable]] + each))
  c(unlist(lines), line("slope", 0, function(theta) (sides[[2]](theta) - sides[[1]](theta)) / (2 * step)))
}

for (line in strsplit(readLines(file.path(folder, "calls.tsv")), "\t")) {
  d <- read.csv(file.path(folder, paste0(line[1], ".csv")))
  d$w <- as.numeric(d$w)
  if (grepl("brglm", line[2])) library(brglm2)
  writeLines(suppressWarnings(eval(parse(text = line[2]))), file.path(folder, paste0(line[1], ".r")))
}
