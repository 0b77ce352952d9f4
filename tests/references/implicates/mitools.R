# Five implicates of a small survey, and what R's survey and mitools make of them.
# Run in this folder: Rscript mitools.R
suppressMessages({library(survey); library(mitools)})
set.seed(7)
n <- 72
base <- data.frame(
  household = 1:n, stratum = rep(1:4, each = 18), psu = rep(1:24, each = 3),
  w = round(runif(n, 50, 200)), region = sample(c("east", "north", "west"), n, TRUE),
  age = sample(20:80, n, TRUE)
)
base$income <- round(exp(3 + 0.01 * base$age + rnorm(24, 0, 0.2)[base$psu] + rnorm(n, 0, 0.4)), 1)
base$wealth <- round(2 * base$income + rnorm(n, 30, 20), 1)
base$owns <- rbinom(n, 1, plogis(base$income / 20 - 1.8))
for (r in 1:8) base[[paste0("rep", r)]] <- base$w * sample(c(0.5, 1.5), 24, TRUE)[base$psu]
empty <- replicate(2, runif(n) < 0.3)
tables <- lapply(1:5, function(k) transform(base,
  imp = k,
  income = round(income * exp(empty[, 1] * rnorm(n, 0, 0.4)), 1),
  wealth = round(wealth + empty[, 2] * rnorm(n, 0, 40), 1)
))
write.csv(do.call(rbind, tables), "survey.csv", row.names = FALSE, quote = FALSE)

designs <- list(
  strata = function(d) svydesign(~psu, strata = ~stratum, weights = ~w, data = d),
  fay = function(d) svrepdesign(
    data = d, weights = ~w, repweights = "rep[0-9]", type = "Fay", rho = 0.5, mse = TRUE
  )
)
tight <- list(epsilon = 1e-14, maxit = 100)
analyses <- list(
  mean = function(d) svymean(~ income + wealth + age, d),
  total = function(d) svytotal(~ income + wealth, d),
  linear = function(d) svyglm(wealth ~ income + region, d),
  logit = function(d) svyglm(owns ~ income, d, family = quasibinomial, control = tight)
)
rows <- list()
for (kind in names(designs)) for (name in names(analyses)) {
  each <- lapply(tables, designs[[kind]])
  fits <- lapply(each, analyses[[name]])
  complete <- if (inherits(fits[[1]], "svyglm")) df.residual(fits[[1]]) else degf(each[[1]])
  pooled <- MIcombine(fits, df.complete = complete)
  margin <- qt(0.975, pooled$df) * sqrt(diag(vcov(pooled)))
  rows[[paste(kind, name)]] <- data.frame(
    design = kind, analysis = name, term = names(coef(pooled)), estimate = coef(pooled),
    se = sqrt(diag(vcov(pooled))), lower = coef(pooled) - margin, df = pooled$df,
    fmi = pooled$missinfo, with_first = vcov(pooled)[1, ]
  )
}
write.csv(do.call(rbind, rows), "pooled.csv", row.names = FALSE, quote = FALSE)
