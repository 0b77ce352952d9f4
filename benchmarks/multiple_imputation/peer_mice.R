# R's mice in `speed`: Rscript peer_mice.R DATA M SWEEPS METHODS. It prints each column as it starts.
suppressMessages(library(mice))
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[1])
methods <- strsplit(arguments[4], ",")[[1]]
for (column in which(methods %in% c("logreg", "polr", "polyreg"))) {
  table[[column]] <- factor(table[[column]], ordered = methods[column] == "polr")
}
cat("started\n")
invisible(mice(table, m = as.integer(arguments[2]), maxit = as.integer(arguments[3]),
               method = methods, seed = 1))
cat("\n")
