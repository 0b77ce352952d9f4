# mice's own methods in `coverage`: Rscript peer_methods.R INPUT OUTPUT ROWS M METHOD.
# The files hold doubles: tables of y, z and x, column by column, and then M completions of each.
# The sweeps are written out, since mice() itself spends most of a small run on its set-up.
suppressMessages(library(mice))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- as.integer(arguments[3])
values <- readBin(arguments[1], "double", file.size(arguments[1]) / 8)
tables <- array(values, c(rows, 3, length(values) / (3 * rows)))
draw <- get(paste0("mice.impute.", arguments[5]))
output <- file(arguments[2], "wb")
set.seed(1)
for (number in seq_len(dim(tables)[3])) for (imputation in seq_len(as.integer(arguments[4]))) {
  table <- tables[, , number]
  seen <- !is.na(table)
  holed <- which(colSums(!seen) > 0)
  for (j in holed) table[!seen[, j], j] <- sample(table[seen[, j], j], sum(!seen[, j]), TRUE)
  for (j in rep(holed, if (length(holed) > 1) 5 else 1)) {
    table[!seen[, j], j] <- draw(table[, j], seen[, j], table[, -j])
  }
  writeBin(as.vector(table), output)
}
close(output)
