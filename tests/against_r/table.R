# For each line of the folder's calls.tsv, writes figures beside its data: statistic, term, group and value.
# tableone is not in Debian, so its definitions are written out. Weighted figures are those of the survey package.
library(splines)
folder <- commandArgs(TRUE)[1]

distance <- function(counts) {
  shares <- prop.table(counts, 1)[, -1, drop = FALSE]
  spread <- function(p) diag(p, length(p)) - p %o% p
  apart <- shares[1, ] - shares[2, ]
  sqrt(drop(apart %*% MASS::ginv((spread(shares[1, ]) + spread(shares[2, ])) / 2) %*% apart))
}

of_numbers <- function(x, w, weighted) {
  if (!weighted) return(c(mean(x), sd(x), quantile(x, 1:3 / 4)))
  design <- survey::svydesign(~1, weights = ~w, data = data.frame(x, w))
  quartiles <- coef(survey::svyquantile(~x, design, 1:3 / 4, ci = FALSE))
  c(coef(survey::svymean(~x, design)), sqrt(coef(survey::svyvar(~x, design))), quartiles)
}

table_of <- function(d, columns, by, weighted) {
  d$w <- if (weighted) d$w else 1
  d <- d[!is.na(by) & !is.na(d$w) & d$w > 0, ]
  by <- factor(by[as.character(rownames(d))])
  groups <- c(list(all = d), split(d, by))
  found <- NULL
  add <- function(statistic, term, group, value) found <<- rbind(found, data.frame(statistic, term, group, value))
  add("n", "", names(groups), sapply(groups, function(g) sum(g$w)))
  if (weighted) add("ess", "", names(groups), sapply(groups, function(g) sum(g$w)^2 / sum(g$w^2)))
  for (name in columns) {
    add("missing", name, names(groups), sapply(groups, function(g) sum(g$w[is.na(g[[name]])])))
    if (is.numeric(d[[name]])) {
      own <- sapply(groups, function(g) with(g[!is.na(g[[name]]), ], of_numbers(get(name), w, weighted)))
      for (group in names(groups)) add(c("mean", "sd", "q1", "median", "q3"), name, group, own[, group])
      pairs <- combn(levels(by), 2, function(p) abs(diff(own[1, p])) / sqrt(mean(own[2, p]^2)))
    } else {
      counts <- xtabs(d$w ~ by + d[[name]])
      every <- rbind(all = colSums(counts), counts)
      for (group in names(groups)) {
        add("count", sprintf("%s[%s]", name, colnames(counts)), group, every[group, ])
        add("percent", sprintf("%s[%s]", name, colnames(counts)), group, 100 * prop.table(every[group, ]))
      }
      pairs <- combn(levels(by), 2, function(p) distance(counts[p, ]))
    }
    add("smd", name, "all", mean(pairs))
  }
  found
}

fit_of <- function(f, d) {
  fit <- lm(f, d)
  data.frame(statistic = "coefficient", term = "", group = seq_along(coef(fit)), value = coef(fit))
}

for (line in strsplit(readLines(file.path(folder, "calls.tsv")), "\t")) {
  d <- read.csv(file.path(folder, paste0(line[1], ".csv")), na.strings = "")
  found <- suppressWarnings(eval(parse(text = line[2])))
  found$value <- sprintf("%.17g", found$value)
  write.csv(found, file.path(folder, paste0(line[1], ".r")), row.names = FALSE)
}
