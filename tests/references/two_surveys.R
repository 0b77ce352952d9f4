# Writes two_surveys.csv, a small stratified sample of clusters, and survey's answers for it.
# Run it from this folder.
library(survey)
set.seed(1)
sizes <- rep(c(2, 3, 4), 6)
stratum <- rep(rep(seq_along(sizes), sizes), each = 5)
psu <- rep(sequence(sizes), each = 5)
unit <- as.integer(interaction(psu, stratum, drop = TRUE))
shock <- function() rnorm(18)[stratum] + 0.6 * rnorm(54)[unit] + rnorm(270)
d <- shock()
x <- shock()
y <- 1 + 0.5 * x + 0.3 * d + 0.5 * shock()
data <- data.frame(stratum, psu, size = 6 + stratum %% 5, w = runif(270, 1, 4), d, x, y)
data$z <- 0.8 * y + 0.2 * shock()
data <- round(data, 3)
data$d[unit %in% c(4, 7) | seq_along(d) %% 17 == 0] <- NA # whole clusters leave the subpopulation
write.csv(data, "two_surveys.csv", row.names = FALSE, na = "")

linear <- function(...) svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = data, ...)
designs <- list(
  strata = linear(),
  fpc = linear(fpc = ~size),
  jackknife = as.svrepdesign(linear(), type = "JKn", mse = TRUE)
)
answers <- NULL
for (name in names(designs)) {
  design <- subset(designs[[name]], !is.na(d))
  fits <- list(
    regression = svyglm(y ~ x + d, design),
    demand = svyglm(z ~ d + y, design),
    mean = svymean(~ d + x, design)
  )
  for (fit in names(fits)) {
    estimate <- coef(fits[[fit]])
    term <- sub("(Intercept)", "Intercept", names(estimate), fixed = TRUE)
    se <- as.vector(SE(fits[[fit]]))
    answers <- rbind(answers, data.frame(design = name, fit, term, estimate, se, df = degf(design)))
  }
}
write.csv(answers, "two_surveys_answers.csv", row.names = FALSE, quote = FALSE)
