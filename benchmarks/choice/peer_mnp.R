# R's MNP in `detergent`: Rscript peer_mnp.R DATA DRAWS BURN_IN OUTPUT. Prints its seconds.
suppressMessages(library(MNP))
arguments <- commandArgs(trailingOnly = TRUE)
purchases <- read.csv(arguments[1], stringsAsFactors = TRUE)
set.seed(1)
seconds <- system.time(fit <- mnp(
  choice ~ 1, data = purchases, base = "All", trace = FALSE, cXnames = "price",
  choiceX = list(All = AllPrice, EraPlus = EraPlusPrice, Solo = SoloPrice, Surf = SurfPrice,
                 Tide = TidePrice, Wisk = WiskPrice),
  n.draws = as.integer(arguments[2]), burnin = as.integer(arguments[3]), thin = 9
))[["elapsed"]]
write.csv(fit$param, arguments[4], row.names = FALSE)
cat(seconds, as.character(packageVersion("MNP")))
