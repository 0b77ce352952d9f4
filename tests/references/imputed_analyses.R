# Analyses of four completed tables, pooled by mitools over survey. Run it in this folder.
# Every fifth row is imputed, in table j from the row j places before it. `amount` applies only
# where the imputed y is 1, so each table has its own subpopulation.
suppressMessages({library(survey); library(mitools)})
data <- read.csv("probit_and_imputation_data.csv")
holes <- seq(5, nrow(data), 5)
completed <- lapply(1:4, function(j) {
  data[holes, c("x", "y")] <- data[holes - j, c("x", "y")]
  transform(data, amount = ifelse(y == 1, exp(x / 2), NA))
})
strata <- function(data, ...) svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = data, ...)
designs <- list(
  strata = strata,
  fpc = function(data) strata(data, fpc = ~psus),
  fay = function(data) svrepdesign(data = data, repweights = "rep[0-9]+", weights = ~w, type = "Fay",
                                   rho = 0.5, combined.weights = FALSE, mse = TRUE)
)
exact <- glm.control(epsilon = 1e-15, maxit = 100)
applies <- function(design) subset(design, !is.na(amount))
by_z <- function(design) svyby(~amount, ~z, applies(design), svymean, covmat = TRUE)
analyses <- list(
  mean = function(d) svymean(~amount, applies(d)),
  total = function(d) svytotal(~amount, applies(d)),
  by = by_z,
  difference = function(d) svycontrast(by_z(d), c(-1, 1)),
  poor = function(d) svymean(~as.numeric(amount < 1.1), applies(d)),
  linear = function(d) svyglm(amount ~ z + spend, applies(d)),
  logit = function(d) svyglm(y ~ x + z, d, family = quasibinomial(), control = exact),
  probit = function(d) svyglm(z ~ amount, applies(d), family = quasibinomial("probit"), control = exact)
)
answers <- NULL
for (design in names(designs)) for (analysis in names(analyses)) {
  each <- lapply(completed, designs[[design]])
  df <- min(sapply(each, function(d) degf(if (analysis == "logit") d else applies(d))))
  pooled <- MIcombine(lapply(each, analyses[[analysis]]), df.complete = df)
  answers <- rbind(answers, data.frame(design, analysis, estimate = coef(pooled),
                                       se = sqrt(diag(vcov(pooled))), df = pooled$df, row.names = NULL))
}
write.csv(answers, "imputed_analyses_answers.csv", row.names = FALSE, quote = FALSE)
