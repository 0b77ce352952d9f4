# R's survey 4.1-1 on a small sample under every kind of design. In this folder,
# `Rscript descriptive.R` writes the sample, its replicates' factors by cluster, and the answers.
suppressMessages(library(survey))
set.seed(16)

clusters <- data.frame(stratum = rep(1:7, c(2, 4, 4, 2, 4, 6, 4)))
clusters$psu <- seq_len(nrow(clusters))
clusters$half <- clusters$psu %% 2
clusters$within <- ave(clusters$psu, clusters$stratum, FUN = seq_along)
clusters$alone <- replace(clusters$stratum, c(3, 20), c(8, 9))  # two strata of one cluster
clusters$count <- c(10, 4, 25, 3, 40, 12, 9)[clusters$stratum]  # the second is a census
clusters$fraction <- c(0.2, 1, 0.15, 0.5, 0.05, 0.3, 0.4)[clusters$stratum]
d <- clusters[rep(clusters$psu, sample(7:11, nrow(clusters), TRUE)), ]
n <- nrow(d)
shock <- rnorm(nrow(clusters), sd = 0.3)[d$psu]
d$w <- round(runif(n, 20, 60) * (1 + d$stratum / 3), 1)
d$age <- sample(20:80, n, TRUE)
d$age[d$stratum == 4 | d$psu == 7] <- 25  # the subpopulation lacks a stratum and a cluster
d$income <- round(exp(rnorm(n, 3, 0.5) + shock), 2)
d$spending <- round(d$income^0.7 * exp(rnorm(n, 0, 0.3) + shock), 2)
d$spending[c(5, 60, 61)] <- NA
d$tenure <- sample(c("free", "own", "rent"), n, TRUE)
d$sex <- sample(1:2, n, TRUE)
d$saves <- as.integer(log(d$income) - 3 + shock + rlogis(n) > 0)
write.csv(d, "descriptive_sample.csv", row.names = FALSE, quote = FALSE, na = "")

clusters$one <- 1
factors_of <- function(ids, strata, ...) {
  design <- svydesign(ids, strata = strata, weights = ~one, data = clusters, nest = TRUE)
  unclass(as.svrepdesign(design, compress = FALSE, ...)$repweights)
}
signs <- 2 * hadamard(27) - 1
rows <- 1 + clusters$psu
factors <- list(
  brr = factors_of(~half, ~stratum, type = "BRR"),
  fay = factors_of(~half, ~stratum, type = "Fay", fay.rho = 0.3),
  jk1 = factors_of(~psu, NULL, type = "JK1"),
  jkn = factors_of(~psu, ~stratum, type = "JKn"),
  bootstrap = factors_of(~psu, ~stratum, type = "subbootstrap", replicates = 20),
  sdr = 1 + (signs[rows, ] - signs[rows + 1, ]) / sqrt(8),
  negative = matrix(round(rnorm(nrow(clusters) * 15, 1, 0.7), 2), ncol = 15)
)
factors <- Map(function(name, x) {
  matrix(round(x, 9), nrow(x), dimnames = list(NULL, paste0(name, "_", seq_len(ncol(x)))))
}, names(factors), factors)
write.csv(cbind(psu = clusters$psu, do.call(cbind, factors)), "descriptive_factors.csv",
          row.names = FALSE, quote = FALSE)

replicated <- function(name, mse = TRUE, ...) suppressWarnings(svrepdesign(
  data = d, weights = ~w, repweights = factors[[name]][d$psu, ] * d$w, mse = mse, ...
))
sizes <- table(clusters$stratum)[clusters$stratum]
lonely <- svydesign(~psu, strata = ~alone, weights = ~w, data = d)
designs <- list(
  none = suppressWarnings(svydesign(~1, data = d)),
  weights = svydesign(~1, weights = ~w, data = d),
  clusters = svydesign(~psu, weights = ~w, data = d),
  strata = svydesign(~1, strata = ~stratum, weights = ~w, data = d),
  nested = svydesign(~within, strata = ~stratum, weights = ~w, data = d, nest = TRUE),
  fpc_count = svydesign(~psu, strata = ~stratum, weights = ~w, fpc = ~count, data = d),
  fpc_fraction = svydesign(~psu, strata = ~stratum, weights = ~w, fpc = ~fraction, data = d),
  certainty = lonely, remove = lonely, adjust = lonely, average = lonely,
  brr = replicated("brr", type = "BRR"),
  fay = replicated("fay", type = "Fay", rho = 0.3),
  fay_centred = replicated("fay", FALSE, type = "Fay", rho = 0.3),
  jk1 = replicated("jk1", type = "JK1", scale = 25 / 26),
  jkn = replicated("jkn", type = "JKn", scale = 1, rscales = as.vector((sizes - 1) / sizes)),
  sdr = replicated("sdr", type = "successive-difference"),
  bootstrap = replicated("bootstrap", type = "bootstrap"),
  bootstrap_centred = replicated("bootstrap", FALSE, type = "bootstrap"),
  negative = replicated("negative", type = "other", scale = 0.13, rscales = rep(1, 15))
)

exact <- glm.control(epsilon = 1e-15, maxit = 100)
figures <- function(x, ...) list(estimate = coef(x), covariance = upper(vcov(x)), ...)
upper <- function(v) t(as.matrix(v))[lower.tri(v, diag = TRUE)]
regression <- function(formula, design, family) {
  fit <- suppressWarnings(do.call(svyglm, list(formula, design, family = family, control = exact)))
  test <- regTermTest(fit, ~tenure)
  figures(fit, df = fit$df.residual, test = c(test$Ftest, test$df, test$ddf, test$p))
}
answers <- function(design, kind) {
  known <- subset(design, !is.na(spending))
  mean <- svymean(~spending + tenure, known, deff = kind)
  total <- svytotal(~spending + tenure, known, deff = kind)
  ratio <- svyratio(~spending, ~income, known)
  by_sex <- function(formula, ...) {  # R orders these by variable, and we by group
    found <- svyby(formula, ~sex, known, ..., covmat = TRUE)
    order <- as.vector(t(matrix(seq_along(coef(found)), 2)))
    list(estimate = coef(found)[order], covariance = upper(vcov(found)[order, order]))
  }
  list(
    mean = figures(mean, deff = deff(mean), df = degf(known)),
    total = figures(total, deff = deff(total)),
    ratio = list(estimate = coef(ratio), covariance = SE(ratio)^2),
    means_by = by_sex(~spending + income, svymean),
    totals_by = by_sex(~spending, svytotal),
    ratios_by = by_sex(~spending, svyratio, denominator = ~income),
    linear = regression(log(spending) ~ tenure + log(income), design, gaussian()),
    logit = regression(saves ~ tenure + log(income), design, quasibinomial()),
    probit = regression(saves ~ tenure + log(income), design, quasibinomial("probit"))
  )
}

lines <- "design,rows,analysis,figure,values"
for (name in names(designs)) for (rows in c("all", "older")) {
  options(survey.lonely.psu = if (identical(designs[[name]], lonely)) name else "fail")
  design <- if (rows == "all") designs[[name]] else subset(designs[[name]], age >= 35)
  found <- answers(design, if (name == "none") "replace" else TRUE)
  for (analysis in names(found)) for (figure in names(found[[analysis]])) {
    values <- paste(signif(as.vector(found[[analysis]][[figure]]), 9), collapse = " ")
    lines <- c(lines, paste(name, rows, analysis, figure, values, sep = ","))
  }
}
writeLines(lines, "descriptive_answers.csv")
