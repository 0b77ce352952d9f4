# R's survey in `speed`: Rscript peer_survey.R DATA ROWS REPLICATES ANALYSIS...
# It prints a line for each step: its name, its seconds, and a standard error.
suppressMessages(library(survey))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- as.integer(arguments[2])
input <- file(arguments[1], "rb")
names <- c("weight", "state", "size", "income", "spending", "saves")
table <- as.data.frame(sapply(names, function(name) readBin(input, "double", rows), simplify = FALSE))
replicates <- matrix(readBin(input, "double", rows * as.integer(arguments[3])), rows)
close(input)

timed <- function(name, value, error) {
  seconds <- system.time(value)[["elapsed"]]
  cat(name, seconds, format(error(value), digits = 15), "\n")
  invisible(value)
}
design <- timed("design", svrepdesign(
  data = table, weights = ~weight, repweights = replicates, type = "Fay", rho = 0.5, mse = TRUE
), function(design) 0)

gini <- function(weights, sorted) {
  held <- cumsum(weights * sorted)
  1 - sum(weights * (2 * held - weights * sorted)) / (sum(weights) * held[length(held)])
}
analyses <- list(
  means = function() svyby(~spending, ~state, design, svymean),
  linear = function() svyglm(log(spending) ~ log(income) + size, design),
  logit = function() svyglm(saves ~ log(income) + size, design, family = quasibinomial()),
  gini = function() withReplicates(design, function(weights, data) {
    ranks <- order(data$income)
    gini(weights[ranks], data$income[ranks])
  }),
  sorted_gini = function() {
    ranks <- order(table$income)  # once, for all the replicates
    sorted <- table$income[ranks]
    withReplicates(design, function(weights, data) gini(weights[ranks], sorted))
  }
)
for (name in arguments[-(1:3)]) timed(name, analyses[[name]](), function(fit) tail(SE(fit), 1))
