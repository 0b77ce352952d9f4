# Writes mice_reference.json: Rscript mice_reference.R (needs mice and mitml).
library(mice)
fits <- with(mice(nhanes, m = 7, seed = 1, printFlag = FALSE), lm(chl ~ age + bmi + hyp))
listed <- function(x) paste0("[", paste(x, collapse = ", "), "]")
numbers <- function(x) listed(sprintf("%.17g", x))
field <- function(name, value) sprintf('"%s": %s', name, value)
record <- function(fields) paste0("{\n", paste(fields, collapse = ",\n"), "\n}")

pooled <- function(dfcom) {
  found <- pool(fits, dfcom = dfcom)
  table <- cbind(found$pooled, summary(found)[c("std.error", "p.value")])
  columns <- c("estimate", "ubar", "b", "t", "df", "riv", "fmi", "std.error", "p.value")
  test <- D1(fits, dfcom = dfcom)$result
  record(c(field(columns, sapply(table[columns], numbers)), field("wald", numbers(test[1:4]))))
}
writeLines(record(c(
  field("mice", sprintf('"%s"', packageVersion("mice"))),
  field("estimates", listed(sapply(fits$analyses, function(fit) numbers(coef(fit))))),
  field("covariances", listed(sapply(fits$analyses, function(fit) numbers(vcov(fit))))),
  field("21", pooled(21)),
  field("500", pooled(500))
)), "mice_reference.json")
