# R's answers for tests/surveyjax/jobs/scales/test_scales_design.py. Run it in this folder.
library(survey)
set.seed(1)
town <- rep(1:36, each = 6)
kids <- rep(0:2, 72)
income <- round(exp(rnorm(216, 7, 0.3) + rnorm(36, 0, 0.2)[town]))
data <- data.frame(
  region = (town - 1) %/% 4, town, towns = 6 + 3 * ((town - 1) %/% 4), kids, income,
  weight = round(runif(216, 1, 4), 1),
  food = round(150 + 30 * kids + 0.1 * income + rnorm(216, 0, 15) + rnorm(36, 0, 10)[town]),
  drink = round(40 - 8 * kids + 0.05 * income + rnorm(216, 0, 8))
)
write.csv(data, "survey.csv", row.names = FALSE)

inside <- data$town != 5 & data$income < 2000
whole <- svydesign(~town, strata = ~region, fpc = ~towns, weights = ~weight, data = data)
design <- subset(whole, inside)
used <- data[inside, ]

# One good at face value is least squares, with each type weighted by its precision.
precision <- rep(1, 3)
for (step in 1:50) {
  fit <- lm(food ~ 0 + factor(kids) + income, used, weights = weight * precision[kids + 1])
  precision <- with(used, tapply(weight, kids, sum) / tapply(weight * resid(fit)^2, kids, sum))
}
data$both <- data$weight * precision[data$kids + 1]
precise <- svydesign(~town, strata = ~region, fpc = ~towns, weights = ~both, data = data)
curve <- svyglm(food ~ 0 + factor(kids) + income, subset(precise, inside))

share <- svyglm(I(food / income) ~ factor(kids) + log(income), design)
engel <- svycontrast(share, list(
  quote(exp(-`factor(kids)1` / `log(income)`)), quote(exp(-`factor(kids)2` / `log(income)`))
))
root <- svymean(~ I(income / sqrt(2 + kids)), design)

write.csv(
  data.frame(
    name = c(paste0("intercept:food[", 0:2, "]"), "slope:food", "engel1", "engel2", "mean", "df"),
    estimate = c(coef(curve), coef(engel), coef(root), degf(design)),
    se = c(SE(curve), SE(engel), SE(root), NA)
  ),
  "answers.csv", row.names = FALSE
)
