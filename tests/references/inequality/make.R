# A small stratified cluster sample, and its inequality by R's survey. Run it in this folder.
suppressMessages(library(survey))
set.seed(1)
d <- expand.grid(member = 1:10, psu = 1:2, stratum = 1:15)[, -1]
n <- nrow(d)
d$weight <- round(runif(n, 1, 4), 1)
d$year <- sample(c(1980, 1990), n, TRUE)
d$children <- rbinom(n, 3, 0.3)
d$size <- d$children + sample(1:2, n, TRUE)
d$line <- 500 + 100 * (d$stratum %% 3)
d$income <- round(exp(7 + rep(rnorm(30, 0, 0.2), each = 10) + (d$year - 1980) / 50 + rnorm(n, 0, 0.6)), 1)
sampled <- function(d) svydesign(~psu, strata = ~stratum, weights = ~weight, data = d, nest = TRUE)
fay <- as.svrepdesign(sampled(d), "Fay", fay.rho = 0.5, mse = TRUE)
jackknife <- as.svrepdesign(sampled(d), "JKn", mse = TRUE)
factors <- round(as.matrix(weights(fay, "replication")), 1)
colnames(factors) <- paste0("fay", seq_len(ncol(factors)))
write.csv(cbind(d, factors), "data.csv", row.names = FALSE, quote = FALSE)

answers <- NULL
keep <- function(case, found) {
  row <- data.frame(case, statistic = names(coef(found)), estimate = coef(found), se = SE(found))
  answers <<- rbind(answers, setNames(row, c("case", "statistic", "estimate", "se")))
}

# Linearised, by the delta method on totals. People count, but in poverty only children do.
totals <- with(d, data.frame(
  n = size, y = size * income, yy = size * income^2, logy = size * log(income),
  ylogy = size * income * log(income), inverse = size / income, k = children,
  poor = children * (income < line), gap = children * pmax(1 - income / line, 0),
  severity = children * pmax(1 - income / line, 0)^2
))
smooth <- expression(
  mean = y / n, sd = sqrt(yy / n - (y / n)^2), theil = ylogy / y - log(y / n),
  mld = log(y / n) - logy / n, atkinson = 1 - exp(logy / n) / (y / n),
  atkinson2 = 1 - n / inverse / (y / n), share_below = poor / k, poverty_gap = gap / k,
  poverty_severity = severity / k
)
late <- totals * (d$year == 1990)
early <- setNames(totals - late, paste0(names(totals), "0"))
keep("whole", svycontrast(svytotal(totals, sampled(d)), as.list(smooth)))
part <- subset(sampled(cbind(d, totals)), stratum < 12 & year == 1990 & !(stratum == 1 & psu == 1))
keep("subpopulation", svycontrast(svytotal(reformulate(names(totals)), part), as.list(smooth)))
renamed <- setNames(lapply(names(early), as.name), names(totals))
changes <- lapply(smooth, function(f) call("-", f, call("(", do.call(substitute, list(f, renamed)))))
keep("change", svycontrast(svytotal(cbind(late, early), sampled(d)), changes))

# Refitted: the change between the years, with a line at 60% of the median of both or of each.
quantile_of <- function(y, w, p) {
  rank <- cumsum(w[order(y)]) / sum(w)
  mean(sort(y)[c(which(rank >= p - 1e-11)[1], which(rank > p + 1e-11)[1])])
}
figures <- function(y, w, k, line) {
  above <- sapply(y, function(own) sum(w[y > own])) / sum(w)
  tied <- sapply(y, function(own) sum(w[y == own])) / sum(w)
  in_top <- ifelse(tied > 0, pmin(pmax((0.25 - above) / tied, 0), 1), 0)
  c(
    gini = sum(outer(w, w) * abs(outer(y, y, "-"))) / (2 * sum(w) * sum(w * y)),
    top25 = sum(w * y * in_top) / sum(w * y), p25 = quantile_of(y, w, 0.25),
    "p90/p10" = quantile_of(y, w, 0.9) / quantile_of(y, w, 0.1),
    share_below = weighted.mean(y < line, k), poverty_gap = weighted.mean(pmax(1 - y / line, 0), k)
  )
}
change <- function(own_line) function(w, data) {
  of <- function(rows) {
    setters <- if (own_line) rows else TRUE
    people <- w * data$size
    line <- 0.6 * quantile_of(data$income[setters], people[setters], 0.5)
    figures(data$income[rows], people[rows], (w * data$children)[rows], line)
  }
  of(data$year == 1990) - of(data$year == 1980)
}
keep("fay", withReplicates(fay, change(FALSE)))
keep("fay by year", withReplicates(fay, change(TRUE)))
keep("jackknife", withReplicates(jackknife, change(FALSE)))
answers[3:4] <- signif(answers[3:4], 11)
write.csv(answers, "answers.csv", row.names = FALSE, quote = FALSE)
