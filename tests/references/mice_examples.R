# mice's estimates for the examples that docs/how-to/from-mice.md translates. Run it in this folder.
# The data stay in the mice package. `mcse` is the Monte Carlo error, the root of B / m.
suppressMessages({library(mice); library(lme4)})
answers <- NULL
add <- function(example, imp, model, terms) {
  fits <- lapply(complete(imp, "all"), model)
  each <- sapply(fits, function(fit) coef(summary(fit))[, 1:2], simplify = "array")
  each <- array(each, c(length(terms), 2, imp$m))
  for (place in seq_along(terms)) {
    pooled <- pool.scalar(each[place, 1, ], each[place, 2, ]^2)
    answers <<- rbind(answers, data.frame(example, term = terms[place], estimate = pooled$qbar,
                                          se = sqrt(pooled$t), mcse = sqrt(pooled$b / imp$m)))
  }
}

meth <- make.method(boys)
meth["bmi"] <- "~ I(wgt / (hgt / 100)^2)"
pred <- make.predictorMatrix(boys)
pred[c("hgt", "wgt"), "bmi"] <- 0
imp <- mice(transform(boys, bmi = wgt / (hgt / 100)^2), meth = meth, pred = pred, m = 20, maxit = 10,
            seed = 1, print = FALSE)
add("boys", imp, function(d) lm(bmi ~ age + hc, d), c("Intercept", "age", "hc"))
add("boys", imp, function(d) lm(bmi ~ 1, d), "mean bmi")
add("boys", imp, function(d) lm(hgt ~ 1, d), "mean hgt")

sleep <- transform(mammalsleep[-1], bw = log(bw), brw = log(brw), ts = sws + ps)
meth <- make.method(sleep)
meth["ts"] <- "~ I(sws + ps)"
pred <- make.predictorMatrix(sleep)
pred[c("sws", "ps"), "ts"] <- 0
imp <- mice(sleep, meth = meth, pred = pred, m = 20, maxit = 10, seed = 1, print = FALSE)
add("mammalsleep", imp, function(d) lm(sws ~ bw + odi, d), c("Intercept", "log(bw)", "odi"))
add("mammalsleep", imp, function(d) lm(ts ~ 1, d), "mean ts")

pupils <- brandsma[c("sch", "lpo", "iqv", "ssi")]
meth <- c(sch = "", lpo = "2l.pan", iqv = "2l.pan", ssi = "2lonly.pmm")
pred <- make.predictorMatrix(pupils)
pred[-1, "sch"] <- -2
imp <- mice(pupils, meth = meth, pred = pred, m = 20, maxit = 5, seed = 1, print = FALSE)
add("brandsma", imp, function(d) lmer(lpo ~ iqv + ssi + (1 | sch), d), c("Intercept", "iqv", "ssi"))
write.csv(answers, "mice_examples_answers.csv", row.names = FALSE, quote = FALSE)
