# Freezes quantreg's results on Engel's data. From the project's root:
#   Rscript tests/peers/quantreg.R > tests/peers/quantreg.csv
suppressMessages(library(quantreg))
engel <- read.csv("derivations/fits/engel.csv")
cat("# quantreg", format(packageVersion("quantreg")), "\ntau,term,estimate,nid,ker\n")
for (tau in c(0.1, 0.25, 0.5, 0.75, 0.9)) {
  fit <- rq(foodexp ~ income, tau = tau, data = engel)
  se <- sapply(c("nid", "ker"), function(kind) summary(fit, se = kind)$coefficients[, 2])
  cat(sprintf("%g,%s,%.15g,%.15g,%.15g\n", tau, c("intercept", "income"), coef(fit), se[, 1], se[, 2]), sep = "")
}
