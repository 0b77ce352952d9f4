# Writes a stratified sample, and R's probits and pooled regressions on it. Run it in this folder.
suppressMessages({library(survey); library(mitools)})
set.seed(1)
rows <- 480
data <- data.frame(stratum = rep(1:15, each = 32), psu = rep(1:2, each = 16))
shared <- function() rep(rnorm(30), each = 16)
data$w <- round(runif(rows, 1, 3) * (1 + data$stratum %% 3), 1)
data$psus <- 3 + data$stratum %% 4
data$x <- round(rnorm(rows) + 0.5 * shared(), 2)
data$z <- rbinom(rows, 1, 0.4)
data$spend <- round(0.6 * data$x - 0.5 * data$z + (data$stratum - 8) / 10 + 0.4 * shared() + rnorm(rows), 2)
data$y <- as.integer(data$spend > 0)
strata <- function(data, ...) svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = data, ...)
factors <- as.matrix(as.svrepdesign(strata(data), type = "Fay", fay.rho = 0.5)$repweights)
colnames(factors) <- paste0("rep", seq_len(ncol(factors)))
write.csv(cbind(data, factors), "probit_and_imputation_data.csv", row.names = FALSE, quote = FALSE)

designs <- list(
  strata = strata,
  fpc = function(data) strata(data, fpc = ~psus),
  fay = function(data) svrepdesign(data = data, repweights = factors, weights = ~w, type = "Fay",
                                   rho = 0.5, combined.weights = FALSE, mse = TRUE)
)
# Every fifth x is a hole, which imputation j fills from the row j places before it.
holes <- seq(5, rows, 5)
completed <- lapply(1:4, function(j) { data$x[holes] <- data$x[holes - j]; data })
answers <- NULL
for (name in names(designs)) {
  design <- designs[[name]](data)
  add <- function(model, fit, df) answers <<- rbind(answers, data.frame(
    design = name, model, estimate = coef(fit), se = sqrt(diag(vcov(fit))), df, row.names = NULL))
  control <- glm.control(epsilon = 1e-15, maxit = 100)
  add("probit", svyglm(y ~ x + z, design, family = quasibinomial("probit"), control = control), degf(design))
  each <- lapply(completed, designs[[name]])
  pooled <- MIcombine(lapply(each, function(d) svyglm(spend ~ x + z, d)), df.complete = degf(design))
  add("regression", pooled, pooled$df)
  pooled <- MIcombine(lapply(each, function(d) svymean(~x, d)), df.complete = degf(design))
  add("mean", pooled, pooled$df)
}
write.csv(answers, "probit_and_imputation_answers.csv", row.names = FALSE, quote = FALSE)
