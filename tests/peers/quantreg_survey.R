# Freezes quantreg's weighted fits, tests of equal slopes and predictions. From the project's root:
#   Rscript tests/peers/quantreg_survey.R > tests/peers/quantreg_survey.csv
suppressMessages(library(quantreg))
data <- read.csv("derivations/fits/engel.csv")
i <- seq_len(nrow(data))
data <- transform(data, x = sin(i), w = exp(cos(3 * i)))
taus <- c(0.2, 0.5, 0.7)
new <- data.frame(income = c(500, 2000), x = c(0, 1))
cat("# quantreg", format(packageVersion("quantreg")), "\nweights,se,figure,value\n")
for (weights in c("none", "w")) for (se in c("nid", "ker")) {
  data$used <- if (weights == "w") data$w else 1
  fits <- lapply(taus, function(tau) rq(foodexp ~ income + x, tau, data, weights = used))
  show <- function(figure, values) cat(sprintf("%s,%s,%s,%.15g\n", weights, se, figure, values), sep = "")
  show("estimate", sapply(fits, coef))
  show("se", sapply(fits, function(fit) summary(fit, se = se)$coefficients[, 2]))
  tests <- do.call(rbind, lapply(c(TRUE, FALSE), function(joint) {
    anova(fits[[1]], fits[[2]], fits[[3]], se = se, joint = joint)$table
  }))
  show("statistic", tests$Tn)
  show("df2", tests$ddf)
  show("p_value", tests$pvalue)
  # predict() gives no standard error, so it is read from the width of its t interval.
  bands <- predict(fits[[1]], new, interval = "confidence", se = se)
  show("prediction", bands[, "fit"])
  show("prediction_se", (bands[, "higher"] - bands[, "fit"]) / qt(0.975, nrow(data) - 3))
  show("residual", residuals(fits[[1]])[1:3])
}
