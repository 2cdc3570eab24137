# Writes regression.csv. Run from this folder: Rscript regression.R
library(survival)
control <- survreg.control(rel.tolerance = 1e-13, maxiter = 100)
veteran <- read.csv("../../data/veteran.csv")
simulated <- read.csv("survival.csv")
open <- function(bound) ifelse(is.finite(bound), bound, NA)
times <- Surv(time, status) ~ karno + age
fits <- list(
  weibull = survreg(times, veteran, dist = "weibull", control = control),
  loglogistic = survreg(times, veteran, dist = "loglogistic", control = control),
  robust = survreg(times, veteran, dist = "weibull", control = control, robust = TRUE),
  strata = survreg(update(times, . ~ . + strata(celltype)), veteran, control = control),
  interval = survreg(
    Surv(open(lower), open(upper), type = "interval2") ~ x, simulated, dist = "logistic", control = control)
)
rows <- lapply(names(fits), function(name) {
  fit <- fits[[name]]
  values <- list(llf = fit$loglik[2], llnull = fit$loglik[1], params = c(coef(fit), log(fit$scale)), cov = vcov(fit))
  data.frame(model = name, quantity = rep(names(values), lengths(values)), value = unname(unlist(values)))
})
write.csv(do.call(rbind, rows), "regression.csv", row.names = FALSE, quote = FALSE)
