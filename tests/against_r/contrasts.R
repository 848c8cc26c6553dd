source(file.path(dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))), "calls.R"))
suppressMessages(library(emmeans))

predictions_of <- function(fit, V, new, freedom) {
  if (inherits(fit, c("polr", "multinom"))) {
    by_row <- sapply(seq_len(nrow(new)), function(at) {
      summary(ref_grid(fit, at = as.list(new[at, c("arm", "sex", "t", "moment")]), mode = "prob", data = d))$SE
    })
    return(list(se_fit = t(by_row)))
  }
  if (inherits(fit, "coxph")) {  # against the row whose raw terms are all 0, as reference = "zero" has it
    zero <- transform(new, arm = "high", sex = "f", t = -2012 / 5, moment = -1.7e3)
    X <- model.matrix(fit, new) - model.matrix(fit, zero)
    return(list(se_fit = sqrt(rowSums(X %*% V * X))))
  }
  if (!inherits(fit, "glm")) {
    found <- predict(fit, new, se.fit = TRUE, interval = "prediction", level = 0.9)
    return(list(se_fit = found$se.fit, pred_high = found$fit[, "upr"]))
  }
  link <- predict(fit, new, se.fit = TRUE)
  response <- predict(fit, new, se.fit = TRUE, type = "response")$se.fit
  X <- model.matrix(fit)[rownames(new), ]
  factor <- if (robust) sqrt(rowSums(X %*% V * X)) / link$se.fit else 1
  list(
    se_fit = factor * response, link_std_error = if (family(fit)$link != "identity") factor * link$se.fit,
    conf_low = family(fit)$linkinv(link$fit - qt(0.95, freedom) * factor * link$se.fit)
  )
}

for_each_call(function(rows, call) {
  fit <- fitted_to(rows, call)
  V <- covariance_of(fit)
  is_t <- inherits(fit, "lm") && !inherits(fit, "negbin") && !family(fit)$family %in% c("binomial", "poisson")
  freedom <- if (is_t) df.residual(fit) else Inf
  b <- if (inherits(fit, "multinom")) c(t(coef(fit))) else c(coef(fit), if (inherits(fit, "polr")) fit$zeta)
  rows_of <- function(names) 1 * outer(paste0(if (inherits(fit, "multinom")) "2:", names), colnames(V), "==")
  years <- rows_of(c("t", "I(t^2)", "I(t^3)"))
  L <- rbind(colSums(rows_of(c("armlow", "armlow:sexm"))), (0.6^(1:3) - (-0.4)^(1:3)) %*% years)
  grid <- emmobj(b, V, levels = list(term = seq_along(b)), linfct = diag(length(b)), df = freedom)
  both <- contrast(grid, list(men = L[1, ], years = L[2, ]))
  found <- summary(both, infer = TRUE)
  joint <- function(M) drop(t(M %*% b) %*% solve(M %*% V %*% t(M), M %*% b))
  counts <- c(3, 2)
  squares <- c(joint(years), joint(L))
  p <- c(found$p.value, pf(squares / counts, counts, freedom, lower.tail = FALSE))
  ends <- found[grep("CL$", names(found))]
  c(
    list(estimates = found$estimate, errors = found$SE, low = ends[[1]], high = ends[[2]]),
    list(tests = if (is_t) squares / counts else squares, tail = 1 - log(pmax(p, 1e-300))),
    predictions_of(fit, V, head(rows, 3), freedom)
  )
})
