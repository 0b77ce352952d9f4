# R's mice in `speed` and `survey`: Rscript peer_mice.R DATA SETUP. It prints its seconds and CPU time.
# SETUP is a JSON file with m, sweeps, cores and each column's method; and for a survey, each column's
# predictors, the filter of each amount, the columns of its brackets, and that of the clusters.
# The imputations are shared among forked processes, which is quicker than mice's own futuremice.
suppressMessages(library(mice))
arguments <- commandArgs(trailingOnly = TRUE)
given <- read.csv(arguments[1])
setup <- jsonlite::read_json(arguments[2], simplifyVector = TRUE)
methods <- unlist(setup$methods)
table <- given[names(methods)]
for (name in names(methods)[methods %in% c("logreg", "polr", "polyreg")]) {
  table[[name]] <- factor(table[[name]], ordered = methods[name] == "polr")
}
began <- proc.time()
predictors <- make.predictorMatrix(table)
if (length(setup$predictors)) predictors[] <- 0
for (name in names(setup$predictors)) predictors[name, setup$predictors[[name]]] <- 1
predictors[methods == "2l.pan", setup$cluster] <- -2

# mice has neither skips nor brackets. As its users do, make an amount zero where it does not apply,
# and correct each draw afterwards.
post <- make.post(table)
for (name in names(setup$brackets)) post[name] <- sprintf(
  "imp[[j]][, i] <- pmin(pmax(imp[[j]][, i], given$%s[!r[, j]], na.rm = TRUE), given$%s[!r[, j]], na.rm = TRUE);",
  setup$brackets[[name]][1], setup$brackets[[name]][2])
for (name in names(setup$filters)) {
  table[[name]][table[[setup$filters[[name]]]] %in% 0] <- 0
  post[name] <- paste(post[name], sprintf("imp[[j]][data$%s[!r[, j]] == 0, i] <- 0", setup$filters[[name]]))
}

shares <- lengths(parallel::splitIndices(setup$m, min(setup$cores, setup$m)))
parts <- parallel::mclapply(seq_along(shares), mc.cores = length(shares), function(part) {
  own <- proc.time()
  imp <- mice(table, m = shares[part], maxit = setup$sweeps, method = methods, post = post,
              predictorMatrix = predictors, seed = part, printFlag = FALSE)
  stopifnot(!anyNA(complete(imp, "all"), recursive = TRUE))
  sum((proc.time() - own)[1:2])
})
if (!all(sapply(parts, is.numeric))) stop("mice did not finish: ", parts)
cat((proc.time() - began)[["elapsed"]], sum(unlist(parts)), "\n")
